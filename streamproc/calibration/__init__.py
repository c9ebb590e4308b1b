"""Raw reads to radiance, variance and mask."""
