"""Each module holds the command of the same name."""
