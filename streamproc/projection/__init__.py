"""Linear operators and their CPU kernels."""
