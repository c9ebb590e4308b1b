"""An airglow imager in low orbit."""
