"""A transparent, glowing volume, fitted by any of the linear solvers."""
