"""An evolving cumulus, rendered by Monte Carlo for satellites or an aircraft."""
