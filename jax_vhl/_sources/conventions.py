"""How the one identifiable product d·h is split for reporting."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex

from .._core.linalg import abs2, safe_sqrt


def _is_largest(coefficients: Array, axis: int) -> Bool[Array, "..."]:
    size = jnp.abs(lax.stop_gradient(coefficients))
    index = lax.broadcasted_iota(jnp.int32, size.shape, size.ndim + axis)
    return index == size.argmax(axis, keepdims=True)


def split_amplitudes(
    coefficients: Complex[Array, "*c s r"],
) -> tuple[Complex[Array, "*c r"], Complex[Array, "*c s r"]]:
    """d and h with d·h = coefficients, ‖h_k‖ = 1, and h_k's largest entry real and positive."""
    is_largest = _is_largest(coefficients, -2)
    pivot = jnp.where(is_largest, coefficients, 0).sum(-2, keepdims=True)
    ratios = jnp.where(is_largest, 1, coefficients / jnp.where(pivot == 0, 1, pivot))
    length = safe_sqrt(abs2(ratios).sum(-2, keepdims=True))
    return (pivot * length)[..., 0, :], ratios / length


def shared_gauge(g: Complex[Array, "*grid"], seen: Bool[Array, "*grid"]) -> Complex[Array, ""]:
    """Divided by this, g has a mean square of 1, and its largest sample is real and positive."""
    sizes = lax.stop_gradient(jnp.where(seen, abs2(g), 0)).reshape(-1)
    # Nearly equal sizes, as under rows of a DFT matrix, go by position.
    pivot = g.reshape(-1)[jnp.argmax(sizes >= 0.999 * sizes.max())]
    return pivot / jnp.abs(pivot) * jnp.sqrt(jnp.mean(abs2(g), where=seen))


def amplitude_gradients(coefficients: Complex[Array, "c r s"]) -> Complex[Array, "2 c r s"]:
    """v with Re⟨v, δc⟩ the change of d along itself, and across."""
    d, h = split_amplitudes(coefficients.mT)
    d = jnp.where(d == 0, 1, d)[..., None]
    is_largest, h = _is_largest(coefficients, -1), h.mT
    across = jnp.where(is_largest, 1j / jnp.where(is_largest, h, 1), 0)
    return jnp.stack([h, across]) * (d / jnp.abs(d))
