"""Projectors that walk each ray through the voxels."""
