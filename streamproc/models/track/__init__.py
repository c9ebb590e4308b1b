"""What the models on a track share, and the plainest of them."""
