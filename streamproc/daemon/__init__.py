"""The event loop, its queue and what it serves."""
