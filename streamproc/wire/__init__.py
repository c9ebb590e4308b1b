"""Messages and their msgpack codec."""
