"""Readers of users' files: one module a format, and what they share."""
