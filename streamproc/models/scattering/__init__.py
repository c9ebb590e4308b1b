"""Clouds: sunlight that is scattered many times, seen while the cloud evolves."""
