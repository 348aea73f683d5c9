"""What `recover` returns, and how it is read off a fit."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from .._core.linalg import join_parts, mix, safe_sqrt
from .._core.results import Result, is_ok
from .._operators.exponentials import exponential_tables, synthesise
from .._operators.fourier import wrap
from .conventions import split_amplitudes
from .information import unit_covariance
from .samples import Samples
from .varpro import Fit, bins_per_unit


class Estimate(eqx.Module):
    """Sources in ascending τ. In 2-D `tau`, `decay` and their errors have shape (r, 2).

    Only d·h is identifiable: each h has norm 1 and its largest entry is real and positive.
    `decay` is per sample. `noise_std` is the level behind the error bars, given or estimated.
    On unusable input the values are zero and the error bars infinite.
    """

    tau: Float[Array, "r *dims"]
    d: Complex[Array, " r"]
    h: Complex[Array, "s r"]
    psf: Complex[Array, "*grid r"]
    X: Complex[Array, "s *grid"]
    tau_std: Float[Array, "r *dims"]
    decay: Float[Array, "r *dims"]
    decay_std: Float[Array, "r *dims"]
    noise_std: Float[Array, ""]
    residual: Float[Array, ""]
    result: Result

    @property
    def ok(self) -> Bool[Array, ""]:
        return is_ok(self.result)


def read_off(samples: Samples, fit: Fit, B: Array) -> dict[str, Array]:
    """The continuous fields of an `Estimate`."""
    data, folding, (r, p) = samples.data, samples.folding, fit.theta.shape
    dims = data.y.ndim
    usable = (data.result == Result.converged) & jnp.isfinite(fit.cost)
    theta = jnp.where(usable, fit.theta, 0)
    coefficients = jnp.where(usable, data.user_units(fit.coefficients.T), 0)
    X = synthesise(coefficients.T, exponential_tables(theta, folding), folding)
    X = folding.unfold(join_parts(X))

    variance = samples.variance(fit.cost, data.freedom(r, p > dims))
    spread = safe_sqrt(variance) * jnp.sqrt(jnp.diagonal(unit_covariance(fit)))
    spread = spread.reshape(r, p) / bins_per_unit(theta, folding.shape)
    spread = jnp.where(usable & ~jnp.isnan(spread), spread, jnp.inf)

    order = jnp.argsort(wrap(theta[:, 0]))
    theta, spread = theta[order], spread[order]
    d, h = split_amplitudes(coefficients[:, order])
    psf = jnp.moveaxis(mix(jnp.moveaxis(jnp.where(jnp.isfinite(B), B, 0), -1, 0), h), 0, -1)

    def per_axis(values: Array) -> Array:
        values = values if values.size else jnp.zeros((r, dims), theta.dtype)
        return values[:, 0] if dims == 1 else values

    return {
        "tau": per_axis(wrap(theta[:, :dims])),
        "d": d,
        "h": h,
        "psf": psf,
        "X": X,
        "tau_std": per_axis(spread[:, :dims]),
        "decay": per_axis(theta[:, dims:]),
        "decay_std": per_axis(spread[:, dims:]),
        "noise_std": jnp.where(usable, safe_sqrt(variance) * data.y_norm, 0),
        "residual": jnp.where(usable, safe_sqrt(fit.cost), 1),
    }
