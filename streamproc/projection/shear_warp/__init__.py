"""The fast projector: a shear of the slices, then a warp of the image."""
