"""Least squares for given sources. A fit sees only a model and samples."""
