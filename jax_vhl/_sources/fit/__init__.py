"""Nonlinear least squares for a given number of sources, and the Fisher information of the fit."""
