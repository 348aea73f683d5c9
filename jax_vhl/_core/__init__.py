"""Shared ground: input checks, results, small linear algebra and JAX transformations."""
