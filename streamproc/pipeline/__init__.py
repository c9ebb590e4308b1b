"""The synchronous core: frames in, results out."""
