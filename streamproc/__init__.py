"""Real-time tomography beside a moving camera."""
