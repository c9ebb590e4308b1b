"""ZeroMQ sockets and keys, for both ends of the wire."""
