"""Counting messages and admitting frames to their passes."""
