"""Filling in the samples that non-uniform sampling left out."""
