"""The thresholds of the counting rule, for a fit's sources and for the peaks of its residual."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.linalg import tiny
from ..._core.transforms import select
from ..candidates import highest_peaks
from ..fit.refinement import SourceFit
from ..models.base import ResidualScan, Theta, look_up
from ..problem import FitProblem
from . import crowds, rule, shapes
from .floor import NoiseFloor, coloured_floor, white_floor
from .thresholds import allowed_cost, peak_level

# The share of a shape's error that can pass for a source beyond `CORE_RADIUS`. Tuned; judged by
# benchmarks/rules.py.
OUTER_MISFIT = 0.25
# Within this number of widths of a source, all of its shape's error can pass for another source.
# Tuned; judged by benchmarks/rules.py.
CORE_RADIUS = 0.5
# Within this number of widths, two sources may be parts of one line. Tuned; judged by
# benchmarks/rules.py.
SAME_LINE_RADIUS = 0.35
# The exponent that makes both radii soft edges, as 1/(1 + (distance/radius)^this). Chosen by
# judgement.
EDGE_STEEPNESS = 8
# The residual's peak near a source is sought at this number of points along each axis. Chosen by
# judgement.
NEARBY_POINTS = 7


class Evidence(NamedTuple):
    """Candidates, which are fitted sources or peaks of a residual, and the thresholds they face.

    Attributes:
        theta: each candidate's parameters.
        width: its widths.
        energy: its energy.
        threshold: the energy that noise could give it.
        allowance: the energy that errors in the shapes of stronger sources could give it.
        least_energy: the least energy within the dynamic range.
    """

    theta: Theta
    width: Float[Array, "m p"]
    energy: Float[Array, " m"]
    threshold: Float[Array, " m"]
    allowance: Float[Array, " m"]
    least_energy: Float[Array, ""]

    def passes(self, allowance_share: float = 1.0) -> Bool[Array, " m"]:
        """Which energies pass all three thresholds, if only a share of the allowance is applied."""
        needed = jnp.maximum(self.threshold, allowance_share * self.allowance)
        return self.energy > jnp.maximum(needed, self.least_energy)


def _misfit_share(distance: Array, amplitude_ratio: ArrayLike) -> Array:
    """The share of the energy of a shape's error that can pass for a weaker source nearby.

    A wrong decay changes a line's own profile, and hardly looks like a line beside it. So the share
    falls with the `distance`, in widths. `amplitude_ratio` is the weaker source's amplitude over
    the stronger one's.
    """
    in_core = (1 - OUTER_MISFIT) / (1 + (distance / CORE_RADIUS) ** EDGE_STEEPNESS)
    # If the two are parts of one line, the error scales with the energy of their sum.
    growth = (1 + amplitude_ratio) ** 2 - 1
    as_one_line = growth / (1 + (distance / SAME_LINE_RADIUS) ** EDGE_STEEPNESS)
    return OUTER_MISFIT + in_core + as_one_line


class Detector(NamedTuple):
    """A fit with its residual and a noise floor, from which every test of a count is made."""

    problem: FitProblem
    fit: SourceFit
    energy: Float[Array, " r"]  # of each source, and zero in empty slots
    residual: Complex[Array, "c *grid"]
    scan: ResidualScan
    floor: NoiseFloor

    @staticmethod
    def of(
        problem: FitProblem, fit: SourceFit, energy: Array, floor: NoiseFloor, turn: ArrayLike
    ) -> "Detector":
        """Form the fit's residual, and scan it. `turn` is as for `Atoms.scan`."""
        energy = jnp.where(fit.sources.active, jnp.nan_to_num(energy), 0)
        residual, scan = problem.scan(fit.sources, jnp.int32(turn))
        return Detector(problem, fit, energy, residual, scan, floor)

    def fresh_floor(self, unconfirmed: Bool[Array, " r"]) -> NoiseFloor:
        """The noise floor from this residual alone. The `unconfirmed` sources may be mere noise."""
        fixed = lax.stop_gradient(self)
        problem, fit = fixed.problem, fixed.fit
        estimated = coloured_floor(problem, fit, fixed.residual, unconfirmed)
        is_white = problem.samples.noise_known | (fit.cost <= problem.samples.exact_cost)
        return select(is_white, white_floor(problem, fit), estimated)

    def evidence(self, peaks: int) -> tuple[Evidence, Evidence]:
        """The evidence for each fitted source, and for the `peaks` highest peaks that are left."""
        problem, fit, source_energy, _, scan, floor = lax.stop_gradient(self)
        samples, dims = problem.samples, problem.model.dims
        source_width = fit.width[:, :dims]

        # A fit that leaves only rounding, or only the noise that was given, has the right shapes.
        has_right_shapes = fit.cost <= allowed_cost(
            problem, problem.degrees_of_freedom(fit.sources)
        )
        shape_error = rule.SHAPE_ERROR**2 * jnp.minimum(source_energy, problem.signal_energy)
        possible_misfit = jnp.where(has_right_shapes, 0, shape_error)
        measured_misfit = self.highest_peak_near() / rule.PEAK_SHARE
        least = rule.range_floor(source_energy, problem.signal_energy, samples.range_db)
        least = jnp.maximum(least, samples.exact_cost)

        def evidence_for(theta: Theta, width: Array, energy: Array) -> Evidence:
            # These arrays have a row for each candidate, and a column for each fitted source.
            distance = (problem.separation(theta, fit.sources.theta) / source_width).max(-1)
            width_ratio = width[:, None, :dims] / (source_width + tiny(source_width))
            overlap = jnp.minimum(width_ratio, 1 / width_ratio).prod(-1)
            amplitude_ratio: ArrayLike
            if problem.model.sharing.size:
                # Even a weak line within another would take the place of a shared function.
                amplitude_ratio = 1.0
            else:
                amplitude_ratio = jnp.sqrt(energy[:, None] / (source_energy + tiny(source_energy)))
            is_stronger = source_energy > energy[:, None]
            share = jnp.where(is_stronger, _misfit_share(distance, amplitude_ratio), 0)
            allowance = rule.misfit_allowance(
                distance, overlap, share * possible_misfit, measured_misfit[None]
            )
            threshold = floor.threshold_for(problem, theta, width)
            return Evidence(theta, width, energy, threshold, allowance, least)

        peak_theta, peak_energy = highest_peaks(problem, scan, peaks)
        peak_width = problem.atoms.width(peak_theta, problem.atoms.at(peak_theta))
        return (
            evidence_for(fit.sources.theta, fit.width, source_energy),
            evidence_for(peak_theta, peak_width, peak_energy),
        )

    def highest_peak_near(self) -> Float[Array, " r"]:
        """The scan's highest energy within `rule.UNRESOLVED_WIDTHS` of each source."""
        fixed = lax.stop_gradient(self)
        theta, dims = fixed.fit.sources.theta, fixed.problem.model.dims
        along_axes = np.kron(np.linspace(-1, 1, NEARBY_POINTS)[:, None], np.eye(dims))
        widths = rule.UNRESOLVED_WIDTHS * along_axes.astype(theta.dtype)
        offsets = widths * fixed.fit.width[:, None, :dims] / fixed.problem.units[:dims]
        return look_up(fixed.scan.energy, theta[:, None, :dims] + offsets).max(1)

    def variance(self, threshold: Array) -> Array:
        """The variance of the white noise that would give this threshold."""
        return threshold / peak_level(self.problem)

    def is_crowded(self, distance: Float[Array, " r"]) -> Bool[Array, ""]:
        """Whether the sources, fitted or left in the residual, are too dense to count.

        `distance` is from each source to its nearest neighbour, in widths.
        """
        is_dense = rule.is_too_crowded(distance, self.fit.sources.active)
        return is_dense | crowds.hides_a_crowd(self.problem, self.fit, self.energy, self.residual)

    def compare_shapes(self, wanted: Bool[Array, " r"]) -> shapes.ShapeTest:
        """Compare each group of close sources that has a `wanted` one with a single bent source."""
        return shapes.compare_shapes(self.problem, self.fit, self.energy, self.residual, wanted)


def strongest_left_out(peaks: Evidence) -> tuple[Float[Array, ""], Array]:
    """The energy and the row of theta of the strongest peak that would count; 0 if none would."""
    energy = jnp.where(peaks.passes(), peaks.energy, 0)
    return energy.max(), peaks.theta[jnp.argmax(energy)]
