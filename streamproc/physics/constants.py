"""Constants that several parts share."""

import math

FWHM_SIGMAS = 2 * math.sqrt(2 * math.log(2))
"""A Gaussian's full width at half maximum over its standard deviation."""
