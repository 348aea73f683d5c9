"""The one judge of what counts, for a fit's sources and for its residual's peaks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.linalg import tiny
from ..._core.transforms import select
from ..candidates import highest_peaks
from ..fit.refinement import Fit
from ..models.base import Scan, Theta, look_up
from ..problem import Problem
from . import crowds, rule, shapes
from .floor import Floor, smoothly_coloured, white
from .thresholds import allowed_cost, peak_level


class Evidence(NamedTuple):
    """A row for each source, or for each peak."""

    theta: Theta
    width: Float[Array, "m p"]
    energy: Float[Array, " m"]
    threshold: Float[Array, " m"]  # from the noise floor
    allowance: Float[Array, " m"]  # for the misfit of stronger sources
    least: Float[Array, ""]  # from the dynamic range

    def stands(self, misfit_share: float = 1.0) -> Bool[Array, " m"]:
        bar = jnp.maximum(self.threshold, misfit_share * self.allowance)
        return self.energy > jnp.maximum(bar, self.least)


def _misfit_share(distance: Array, size: ArrayLike) -> Array:
    """Of the error in a source's shape, the share of energy that lies so many widths away.

    A wrong decay changes a line's own profile, and hardly looks like a line beside it.
    """
    # If the two are parts of one line, the misfit is that of their sum.
    united = ((1 + size) ** 2 - 1) / (1 + (distance / 0.35) ** 8)
    return 0.25 + 0.75 / (1 + (distance / 0.5) ** 8) + united


class Detector(NamedTuple):
    """It owns the noise floor, the allowance for misfit, and the test for a crowd."""

    problem: Problem
    fit: Fit
    energy: Float[Array, " r"]  # zero in empty slots
    residual: Complex[Array, "c *grid"]
    scan: Scan
    floor: Floor

    @staticmethod
    def of(problem: Problem, fit: Fit, energy: Array, floor: Floor, turn: ArrayLike) -> "Detector":
        energy = jnp.where(fit.sources.active, jnp.nan_to_num(energy), 0)
        return Detector(problem, fit, energy, *problem.scan(fit.sources, jnp.int32(turn)), floor)

    def fresh_floor(self, unconfirmed: Bool[Array, " r"]) -> Floor:
        """From this residual alone. The `unconfirmed` sources may be mere noise."""
        problem, fit, _, residual, *_ = lax.stop_gradient(self)
        found = smoothly_coloured(problem, fit, residual, unconfirmed)
        is_plain = problem.samples.noise_known | (fit.cost <= problem.samples.exact**2)
        return select(is_plain, white(problem, fit), found)

    def evidence(self, peaks: int) -> tuple[Evidence, Evidence]:
        """That for each fitted source, and that for the residual's highest peaks."""
        problem, fit, energy, _, scan, floor = lax.stop_gradient(self)
        theta, dims = fit.sources.theta, problem.model.dims
        others = fit.width[:, :dims]
        # A fit that leaves only rounding, or only the noise that was given, shows its shapes right.
        is_right = fit.cost <= allowed_cost(problem, problem.freedom(fit.sources))
        possible = jnp.where(is_right, 0, rule.SHAPE_ERROR**2 * jnp.minimum(energy, problem.signal))
        measured = self.left_near() / rule.PEAK_SHARE
        least = rule.range_floor(energy, problem.signal, problem.samples.range_db)
        least = jnp.maximum(least, problem.samples.exact**2)

        def of(rows: Theta, width: Array, own: Array) -> Evidence:
            ratio = width[:, None, :dims] / (others + tiny(others))
            distance = (problem.separation(rows, theta) / others).max(-1)
            # Even a weak line within another would take the place of a shared function.
            size = (
                1.0
                if problem.model.sharing.size
                else jnp.sqrt(own[:, None] / (energy + tiny(energy)))
            )
            share = jnp.where(energy > own[:, None], _misfit_share(distance, size), 0)
            overlap = jnp.minimum(ratio, 1 / ratio).prod(-1)
            allowance = rule.misfit_allowance(distance, overlap, share * possible, measured[None])
            return Evidence(rows, width, own, floor.under(problem, rows, width), allowance, least)

        rows, heights = highest_peaks(problem, scan, peaks)
        width = problem.atoms.width(rows, problem.atoms.at(rows))
        return of(theta, fit.width, energy), of(rows, width, heights)

    def left_near(self) -> Float[Array, " r"]:
        """The residual's highest peak that is not resolved from each source."""
        problem, fit, _, _, scan, _ = lax.stop_gradient(self)
        theta, dims = fit.sources.theta, problem.model.dims
        steps = np.kron(np.linspace(-1, 1, 7)[:, None], np.eye(dims)).astype(theta.dtype)
        offsets = rule.UNRESOLVED * steps * fit.width[:, None, :dims] / problem.units[:dims]
        return look_up(scan.energy, theta[:, None, :dims] + offsets).max(1)

    def variance(self, threshold: Array) -> Array:
        """Of the noise behind a threshold."""
        return threshold / peak_level(self.problem)

    def crowding(self, distance: Float[Array, " r"]) -> tuple[Bool[Array, ""], Bool[Array, " r"]]:
        """Whether the sources are too dense to count; and those that may only patch a crowd."""
        problem, fit, energy, residual, *_ = self
        is_dense = rule.is_too_crowded(distance, fit.sources.active)
        return is_dense | crowds.hides_a_crowd(problem, fit, energy, residual), crowds.is_packed(
            problem, fit
        )

    def contest(self, wanted: Bool[Array, " r"]) -> shapes.Contest:
        return shapes.contest(self.problem, self.fit, self.energy, self.residual, wanted)


def strongest_left_out(peaks: Evidence) -> tuple[Float[Array, ""], Array]:
    """The energy and the row of the strongest peak that would count; 0 if none would."""
    energy = jnp.where(peaks.stands(), peaks.energy, 0)
    return energy.max(), peaks.theta[jnp.argmax(energy)]
