"""Sockets, the queue and the event loop."""
