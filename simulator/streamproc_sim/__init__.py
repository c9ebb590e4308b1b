"""Simulated sensors. They render continuous scenes with their own geometry, never with the projectors."""
