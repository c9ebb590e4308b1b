"""Absorption inside a clear object with a diffuse skin, after Iwaguchi et al. (2018)."""
