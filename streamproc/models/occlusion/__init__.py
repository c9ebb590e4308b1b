"""Objects that hide parts of themselves: from images, and from lightcurves."""
