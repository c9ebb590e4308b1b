"""Iterative methods, one a file, written against an operator."""
