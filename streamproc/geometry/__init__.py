"""Cameras, grids and the Earth."""
