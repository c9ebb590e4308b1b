"""The files that the product writes: products, recordings and checkpoints."""
