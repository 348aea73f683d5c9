"""What the counting rule needs to know of a fit's sources, and of its residual's peaks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.linalg import tiny
from ..fit.refinement import Fit
from ..models.base import Scan, Theta, look_up
from ..noise.floor import Floor
from ..noise.thresholds import allowed_cost
from ..problem import Problem
from . import rule
from .candidates import highest_peaks


class Evidence(NamedTuple):
    """A row for each source, or for each peak."""

    theta: Theta
    width: Float[Array, "m p"]
    energy: Float[Array, " m"]
    threshold: Float[Array, " m"]  # from the noise floor
    allowance: Float[Array, " m"]  # for the misfit of stronger sources
    least: Float[Array, ""]  # from the dynamic range

    def stands(self, noise_share: float = 1.0, misfit_share: float = 1.0) -> Bool[Array, " m"]:
        bar = jnp.maximum(noise_share * self.threshold, misfit_share * self.allowance)
        return self.energy > jnp.maximum(bar, self.least)


def separation(problem: Problem, a: Theta, b: Theta) -> Float[Array, "m k dims"]:
    """Along each axis of τ, in units that a smooth basis widens. Shapes and tags don't count."""
    dims = problem.model.dims
    a, b = (rows.at[:, dims:].set(0) for rows in (a, b))
    return problem.apart(a[:, None], b[None])[..., :dims] / jnp.sqrt(problem.atoms.traits().lobe)


def gather(
    problem: Problem, fit: Fit, energy: Float[Array, " r"], scan: Scan, floor: Floor, peaks: int
) -> tuple[Evidence, Evidence]:
    """The evidence for each fitted source, and that for the residual's highest peaks."""
    model, samples, (theta, _, active, _) = problem.model, problem.samples, fit.sources
    dims, others = model.dims, fit.width[:, : model.dims]
    energy = jnp.where(active, jnp.nan_to_num(energy), 0)
    # A fit that leaves only rounding, or only the noise that was given, shows its shapes right.
    is_right = fit.cost <= allowed_cost(problem, problem.freedom(fit.sources))
    possible = jnp.where(is_right, 0, model.shape_error**2 * jnp.minimum(energy, problem.signal))
    steps = np.kron(np.linspace(-1, 1, 7)[:, None], np.eye(dims)).astype(theta.dtype)
    around = (
        theta[:, None, :dims] + rule.UNRESOLVED * steps * others[:, None] / problem.units[:dims]
    )
    measured = look_up(scan.energy, around).max(1) / rule.PEAK_SHARE
    least = rule.range_floor(energy, problem.signal, samples.range_db)
    least = jnp.maximum(least, samples.exact**2)

    def of(rows: Theta, width: Array, own: Array) -> Evidence:
        ratio = width[:, None, :dims] / (others + tiny(others))
        distance = (separation(problem, rows, theta) / others).max(-1)
        size = jnp.sqrt(own[:, None] / (energy + tiny(energy)))
        share = jnp.where(energy > own[:, None], model.misfit_share(distance, size), 0)
        overlap = jnp.minimum(ratio, 1 / ratio).prod(-1)
        allowance = rule.misfit_allowance(distance, overlap, share * possible, measured[None])
        return Evidence(rows, width, own, floor.under(problem, rows, width), allowance, least)

    rows, heights = highest_peaks(problem, scan, peaks)
    width = problem.atoms.width(rows, problem.atoms.at(rows))
    return of(theta, fit.width, energy), of(rows, width, heights)


def strongest_left_out(peaks: Evidence) -> tuple[Float[Array, ""], Array]:
    """The energy and the row of the strongest peak that would count; 0 if none would."""
    energy = jnp.where(peaks.stands(), peaks.energy, 0)
    return energy.max(), peaks.theta[jnp.argmax(energy)]
