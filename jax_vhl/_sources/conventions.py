"""How the one identifiable product d·h is split for reporting."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from .._core.linalg import abs2, safe_sqrt


def split_amplitudes(
    coefficients: Complex[Array, "s r"],
) -> tuple[Complex[Array, " r"], Complex[Array, "s r"]]:
    """d and h with d·h = coefficients, ‖h_k‖ = 1, and h_k's largest entry real and positive."""
    size = jnp.abs(lax.stop_gradient(coefficients))
    is_largest = jnp.arange(len(size))[:, None] == size.argmax(0)[None]
    pivot = jnp.where(is_largest, coefficients, 0).sum(0, keepdims=True)
    ratios = jnp.where(is_largest, 1, coefficients / jnp.where(pivot == 0, 1, pivot))
    length = safe_sqrt(abs2(ratios).sum(0, keepdims=True))
    return (pivot * length)[0], ratios / length
