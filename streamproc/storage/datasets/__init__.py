"""Calibrated images on disk: one module a format, and what they share."""
