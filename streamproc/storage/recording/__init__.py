"""Raw messages in MCAP files."""
