"""The layer model's kernels."""
