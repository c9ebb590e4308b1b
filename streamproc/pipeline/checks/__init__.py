"""Keeping frames that cannot be right from the model."""
