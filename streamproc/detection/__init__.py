"""The search for waves in a map."""
