"""What a pixel measures, and how each kind of scene is kept up to date."""
