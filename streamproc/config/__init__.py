"""Settings: one module a TOML table, and the loader."""
