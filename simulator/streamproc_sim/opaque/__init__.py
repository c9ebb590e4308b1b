"""Opaque objects, rendered by the first surface that each ray meets."""
