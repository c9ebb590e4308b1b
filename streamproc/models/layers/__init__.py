"""The layer model: one map of airglow above a few reflecting sheets."""
