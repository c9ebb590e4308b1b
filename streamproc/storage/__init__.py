"""Files: products, recordings and data sets."""
