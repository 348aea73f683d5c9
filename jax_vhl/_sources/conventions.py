"""How products that are identifiable only as a whole, such as d·h, are split for reporting."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from .._core.linalg import abs2, safe_sqrt

# Samples of a shared function whose power is within this ratio of the largest count as tied, as all
# are under rows of a DFT matrix. So do a message's symbols. Chosen by judgement.
TIED_POWER = 0.999


def _is_largest(coefficients: Array, axis: int) -> Bool[Array, "..."]:
    """Mark the entry of largest modulus along `axis`, which must be negative."""
    size = jnp.abs(lax.stop_gradient(coefficients))
    index = lax.broadcasted_iota(jnp.int32, size.shape, size.ndim + axis)
    return index == size.argmax(axis, keepdims=True)


def split_amplitudes(
    coefficients: Complex[Array, "*c s r"],
) -> tuple[Complex[Array, "*c r"], Complex[Array, "*c s r"]]:
    """Split coefficients into d·h, with ‖h_k‖ = 1 and h_k's largest entry real and positive."""
    is_largest = _is_largest(coefficients, -2)
    pivot = jnp.where(is_largest, coefficients, 0).sum(-2, keepdims=True)
    ratios = jnp.where(is_largest, 1, coefficients / jnp.where(pivot == 0, 1, pivot))
    length = safe_sqrt(abs2(ratios).sum(-2, keepdims=True))
    return (pivot * length)[..., 0, :], ratios / length


def shared_gauge(g: Complex[Array, "*grid"], seen: Bool[Array, "*grid"]) -> Complex[Array, ""]:
    """The factor by which a shared function g is divided for reporting.

    Over the `seen` samples the quotient has a mean square of 1, and its largest sample is real
    and positive. Of tied samples, the first is taken.
    """
    power = lax.stop_gradient(jnp.where(seen, abs2(g), 0)).reshape(-1)
    pivot = g.reshape(-1)[jnp.argmax(power >= TIED_POWER * power.max())]
    return pivot / jnp.abs(pivot) * jnp.sqrt(jnp.mean(abs2(g), where=seen))


def message_pivots(messages: Complex[Array, "users s"]) -> Int[Array, " users"]:
    """The symbol that is reported as real and positive: the first of each message's largest."""
    power = abs2(lax.stop_gradient(messages))
    return jnp.argmax(power >= TIED_POWER * power.max(1, keepdims=True), 1)


def amplitude_gradients(coefficients: Complex[Array, "c r s"]) -> Complex[Array, "2 c r s"]:
    """The gradients of `split_amplitudes`' d, which carry errors from the coefficients to d.

    For a small change δc of the coefficients, the two vectors v give Re⟨v, δc⟩ = δ|d| and
    |d|·δ(arg d): the radial and the tangential change of d.
    """
    d, h = split_amplitudes(coefficients.mT)
    d = jnp.where(d == 0, 1, d)[..., None]
    h = h.mT
    # d has the phase of the largest coefficient, so only that one can turn it.
    is_largest = _is_largest(coefficients, -1)
    tangential = jnp.where(is_largest, 1j / jnp.where(is_largest, h, 1), 0)
    return jnp.stack([h, tangential]) * (d / jnp.abs(d))
