"""The factored problem: objective, projection, spectral start and the theory's constants."""
