"""The two ends of the wire, for other programs: a sender and a subscriber."""
