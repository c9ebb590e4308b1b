"""Model observers and figures of merit."""
