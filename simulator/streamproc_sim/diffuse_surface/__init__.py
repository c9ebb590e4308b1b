"""A clear object with a diffuse skin on a rotary stage, lit by a narrow beam."""
