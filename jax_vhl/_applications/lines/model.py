"""The least-squares model of a free induction decay: its priors, bounds and normal equations.

The model is y(t) = g(t)·Σ area·exp(pole·t), where t is the time since the pulse. The *shared*
unknowns belong to no single line: the phase and the spline weights of the shape g, and the delay
from the pulse to the first sample. `fit` describes how the record is *folded* into a matrix.

The normal matrix is bordered block-diagonal. A *block* holds neighbouring lines, and the *border*
holds the unknowns that are coupled to every block.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..equations import Block, Equations
from .exclusion import bin_frequencies, is_excluded, notched
from .fit import (
    AREA,
    DELAY,
    PHASE,
    POLE_IMAG,
    POLE_REAL,
    SPLINES,
    UNKNOWNS_PER_LINE,
    LineFit,
    exponential_table,
    unknowns_of,
)
from .jacobian import LineJacobian
from .settings import LineSettings

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Int

# Bounds on the lines.

# The least decay of a line over the whole record, in nepers. Chosen by judgement.
LEAST_TOTAL_DECAY = 0.05
# The fastest decay rate, in nepers per sample. Such a line's full width is about 5% of the spectral
# width. Chosen by judgement.
FASTEST_RATE = 0.15
# An area that a step would take through zero stops at this magnitude, and so keeps its sign. It is
# in working units, and far below any noise. Chosen by judgement.
VANISHED_AREA = 1e-30
# One step moves a pole by at most this fraction of its rate, plus 1/duration. Beyond about a half
# width, a Lorentzian is far from linear in its pole. Chosen by judgement.
TRUST_RADIUS = 0.7
# The least energy of the noise, as a fraction of the decay's. It stands for rounding errors when
# the data are exact. Chosen by judgement.
LEAST_NOISE_ENERGY = 1e-18

# The duration of the signal.

# The signal lasts until this fraction of its envelope's integral has passed. Chosen by judgement.
DURATION_FRACTION = 0.98
# The least duration, in samples, if the record is that long. Chosen by judgement.
LEAST_DURATION = 64
# The envelope is averaged over about this number of segments of the record. Chosen by judgement.
ENVELOPE_SEGMENTS = 256
# The last of this number of equal parts of the record is taken to be noise. Chosen by judgement.
TAIL_PARTS = 8
# A segment holds signal if its power exceeds the noise's by this number of standard deviations.
# Chosen by judgement.
ENVELOPE_DEVIATIONS = 3

# The shape g and the priors.

# The spline of log g divides the duration into this number of equal intervals. Tuned; judged by
# benchmarks/lines.py (integrals, patterns).
SPLINE_INTERVALS = 12
# The prior standard deviation of a spline weight, which is the change of log g's slope at a knot,
# in nepers or radians per interval. Tuned; judged by benchmarks/lines.py (patterns, coverage).
SPLINE_PRIOR_STD = 0.125
# The prior standard deviation of the delay, in samples. Chosen by judgement.
DELAY_PRIOR_STD = 1.0
# A delay that is one sample from its prior mean is also penalised by this multiple of the misfit's
# energy. A single multiplet hardly shows the delay, which would then wander to mend its lineshape.
# Chosen by judgement.
DELAY_MISFIT_WEIGHT = 0.1
# For that, the misfit counts up to this fraction of the decay's energy. More is due to missing
# lines, and must not keep the delay from moving. Chosen by judgement.
MOST_LINESHAPE_MISFIT = 1e-3
# A spline weight of 1 is also penalised by this multiple of the misfit's energy. With much less, g
# takes the place of missing lines. With much more, extra lines take the place of a poor shim.
# Tuned; judged by benchmarks/lines.py (integrals, patterns).
MISFIT_WEIGHT = 3.0
# The floor of log|g|, in nepers, against underflow. Chosen by judgement.
LOWEST_LOG_SHAPE = -60
# The ceiling of log|g|, in nepers, against overflow. Chosen by judgement.
HIGHEST_LOG_SHAPE = 10

# The folding of the record, and the blocks of the normal equations.

# The duration should span at least this number of rows, so that g changes little along a row. That
# is eight rows to an interval of the spline. Chosen by judgement.
ROWS_PER_DURATION = 96
# But rows are not shortened to the point of making many more rows than this, since the tables grow
# with their number. Chosen by judgement.
TARGET_MOST_ROWS = 2048
# The most lines in one block. Tuned; judged by benchmarks/lines.py (scale).
LINES_PER_BLOCK = 48
# The most lines in the border. Tuned; judged by benchmarks/lines.py (scale).
LINES_IN_BORDER = 24
# With up to this number of lines the equations are dense. Derived: one block and the border.
MOST_DENSE_LINES = LINES_PER_BLOCK + LINES_IN_BORDER
# A set of lines is never split within the first or last of this number of equal parts, so that both
# halves are of a useful size. Chosen by judgement.
SPLIT_PARTS = 8


class DecayModel:
    """A decay and its model, as `fitting.refine` needs them.

    Args:
        y: the samples, in units of the whole decay's norm.
        settings: what the caller has said. Its `start` is the prior mean of the delay.

    Attributes:
        y: the samples, folded into `rows` by `columns`.
        samples: the samples as they were given, less their spectrum in the excluded regions.
        energy: the energy of those.
        duration: the number of samples before the signal has died away.
        fastest_rate: the bound on a line's rate.
        prior_mean: the mean of the Gaussian prior on each shared unknown.
    """

    def __init__(self, y: Complex[np.ndarray, " n"], settings: LineSettings) -> None:
        self.n = len(y)
        self.given_noise_variance = settings.noise_variance
        self.signed = settings.signed
        self.is_delay_known = settings.is_delay_known
        self.excluded = settings.excluded
        self._is_bin_excluded = is_excluded(bin_frequencies(self.n), self.excluded)
        self._excluded_fraction = float(self._is_bin_excluded.mean())
        self.fastest_rate = FASTEST_RATE
        self.duration = signal_duration(y)
        self.columns = _row_length(self.n, self.duration)
        self.rows = math.ceil(self.n / self.columns)
        self.y = self.folded(y)
        self.start = settings.start
        self.samples = self._outside_excluded(self.y).ravel()[: self.n].copy()
        self.energy = float(np.vdot(self.samples, self.samples).real)

        self._splines = _spline_basis(self.y.size, self.duration)
        splines_by_row = self._splines.reshape(self.rows, self.columns, -1).mean(1)
        by_phase = np.full(self.rows, 1j)
        by_delay = np.zeros(self.rows)
        self._log_shape_derivatives = np.c_[by_phase, by_delay, splines_by_row, 1j * splines_by_row]

        self.prior_mean = np.zeros(self._log_shape_derivatives.shape[1])
        self.prior_mean[DELAY] = settings.start

    def evaluate(
        self,
        areas: Float[np.ndarray, " r"],
        poles: Complex[np.ndarray, " r"],
        shared: Float[np.ndarray, " m"],
    ) -> LineFit:
        """The fit at these values of the unknowns, with its lines sorted by frequency."""
        order = np.argsort(poles.imag)
        areas = areas[order]
        poles = poles[order]
        row_factors, column_factors = self._factors(poles, shared[DELAY])
        g = self.folded(np.exp(1j * shared[PHASE] + self._log_shape(shared)))
        lorentzians = (row_factors.T * areas) @ column_factors
        residual = self._outside_excluded(self.y - g * lorentzians)
        return LineFit(
            areas=areas,
            poles=poles,
            shared=shared,
            row_factors=row_factors,
            column_factors=column_factors,
            g=g,
            lorentzians=lorentzians,
            residual=residual,
            cost=float(np.vdot(residual, residual).real),
            n=self.n,
            excluded_fraction=self._excluded_fraction,
        )

    def without(self, fit: LineFit, dropped: Bool[np.ndarray, " r"]) -> LineFit:
        """The fit without the lines at which `dropped` is True. The others are not refitted."""
        return self.evaluate(fit.areas[~dropped], fit.poles[~dropped], fit.shared)

    def noise_variance(self, fit: LineFit) -> float:
        """E|noise|² of a sample: as given, or else as estimated from the fit's residual."""
        variance = self.given_noise_variance
        if variance is None:
            variance = fit.estimated_noise_variance
        return max(variance, LEAST_NOISE_ENERGY / self.n)

    def half_widths(self, fit: LineFit) -> Float[np.ndarray, " r"]:
        """Each line's apparent half width: its rate, plus 1/duration for g and the record's end."""
        return fit.rates + 1 / self.duration

    def projections(
        self, fit: LineFit, poles: Complex[np.ndarray, " k"] | None = None
    ) -> Float[np.ndarray, " k"]:
        """The inner product of the whole fitted signal with a line of unit norm at each pole.

        It measures how much signal lies under such a line, and so how much of that line an error
        in the lineshape could imitate. Negative lines count as positive, since their errors do not
        cancel those of their neighbours.

        Args:
            fit: the fitted lines.
            poles: where to project. None takes the fit's own poles.
        """
        if self.signed:
            signal = (fit.row_factors.T * np.abs(fit.areas)) @ fit.column_factors
        else:
            signal = fit.lorentzians
        if poles is None:
            row_factors, column_factors = fit.row_factors, fit.column_factors
        else:
            row_factors, column_factors = self._factors(poles, fit.shared[DELAY])
        products = ((column_factors @ signal.conj().T) * row_factors).real @ fit.row_weights
        over_rows = np.abs(row_factors) ** 2 @ fit.row_weights
        over_columns = (np.abs(column_factors) ** 2).sum(1)
        return products / np.sqrt(over_rows * over_columns)

    def penalty(self, fit: LineFit, about: LineFit) -> float:
        """Σ weight·(shared unknown − prior mean)² for `fit`, with the prior weights of `about`."""
        return float(self._prior_weights(about) @ (fit.shared - self.prior_mean) ** 2)

    def moved(self, fit: LineFit, step: Float[np.ndarray, " unknowns"]) -> LineFit:
        """The fit after a step, with each line kept within its trust region and its bounds."""
        line_steps = step[: UNKNOWNS_PER_LINE * fit.count].reshape(-1, UNKNOWNS_PER_LINE)
        shared_step = step[UNKNOWNS_PER_LINE * fit.count :]

        pole_steps = line_steps[:, POLE_REAL] + 1j * line_steps[:, POLE_IMAG]
        radii = 1 / self.duration + TRUST_RADIUS * fit.rates
        poles = fit.poles + pole_steps / np.maximum(np.abs(pole_steps) / radii, 1)
        rates = np.clip(-poles.real, LEAST_TOTAL_DECAY / self.n, self.fastest_rate)
        poles = 1j * np.clip(poles.imag, -np.pi, np.pi) - rates

        # No line may change its sign, or two could grow without limit while they cancel each other.
        areas = fit.areas + line_steps[:, AREA]
        keeps_sign = areas * fit.areas > 0
        areas = np.where(keeps_sign, areas, np.copysign(VANISHED_AREA, fit.areas))
        return self.evaluate(areas, poles, fit.shared + shared_step)

    def equations(self, fit: LineFit) -> Equations:
        """The normal equations at a fit, with the priors, in bordered block-diagonal form.

        The border holds the broadest lines and the shared unknowns. The coupling between lines in
        different blocks is neglected.
        """
        jacobian = LineJacobian(fit, self._splines, self._log_shape_derivatives)
        prior_weights = self._prior_weights(fit)
        line_descent, shared_descent = jacobian.residual_products()
        shared_descent = shared_descent - prior_weights * (fit.shared - self.prior_mean)

        # With blocks the matrix is approximate anyway, so single precision is enough.
        dtype = np.complex64 if fit.count > MOST_DENSE_LINES else np.complex128
        with_shared = jacobian.gram_of_lines_with_shared(dtype)

        border_lines, lines_of_blocks = self._partition(fit)
        blocks = []
        for lines in lines_of_blocks:
            unknowns = unknowns_of(lines)
            gram = jacobian.gram_of_lines(lines, np.r_[lines, border_lines])
            within_block, with_border_lines = np.split(gram, [len(unknowns)], axis=1)
            with_border = np.c_[with_border_lines, with_shared[unknowns]]
            blocks.append(Block(unknowns, within_block, with_border))

        border_unknowns = unknowns_of(border_lines)
        among_lines = jacobian.gram_of_lines(border_lines, border_lines)
        among_shared = jacobian.gram_of_shared() + np.diag(prior_weights)
        coupling = with_shared[border_unknowns]
        shared_unknowns = UNKNOWNS_PER_LINE * fit.count + np.arange(len(fit.shared))
        is_free = self._free_line_unknowns(fit, line_descent)
        is_shared_free = np.ones(len(fit.shared), bool)
        is_shared_free[DELAY] = not self.is_delay_known
        return Equations(
            descent=np.r_[line_descent.ravel(), shared_descent],
            is_free=np.r_[is_free.ravel(), is_shared_free],
            border=np.r_[border_unknowns, shared_unknowns],
            corner=np.block([[among_lines, coupling], [coupling.T, among_shared]]),
            blocks=blocks,
        )

    def folded(self, samples: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, "rows columns"]:
        """The samples as a matrix, row by row, with zeros to fill the last row."""
        return np.pad(samples, (0, self.rows * self.columns - self.n)).reshape(self.rows, -1)

    def _outside_excluded(
        self, signal: Complex[np.ndarray, "rows columns"]
    ) -> Complex[np.ndarray, "rows columns"]:
        """A folded signal, with its spectrum set to zero in the excluded regions."""
        if not self.excluded:
            return signal
        return self.folded(notched(signal.ravel()[: self.n], self._is_bin_excluded))

    def _factors(
        self, poles: Complex[np.ndarray, " r"], delay: float
    ) -> tuple[Complex[np.ndarray, "r rows"], Complex[np.ndarray, "r columns"]]:
        """The `row_factors` and the `column_factors` of lines at these poles: see `LineFit`."""
        row_factors = exponential_table(poles, first=delay, step=self.columns, count=self.rows)
        column_factors = exponential_table(poles, first=0, step=1, count=self.columns)
        return row_factors, column_factors

    def _log_shape(self, shared: Float[np.ndarray, " m"]) -> Complex[np.ndarray, " n"]:
        """log g at each sample, without the zero-order phase."""
        real_weights, imaginary_weights = shared[SPLINES].reshape(2, -1)
        real = np.clip(self._splines @ real_weights, LOWEST_LOG_SHAPE, HIGHEST_LOG_SHAPE)
        imaginary = self._splines @ imaginary_weights
        return (real + 1j * imaginary)[: self.n]

    def _prior_weights(self, fit: LineFit) -> Float[np.ndarray, " m"]:
        """The weight of each shared unknown's squared distance from its prior mean, in the cost.

        The negative log-likelihood is cost/σ², for a noise variance σ². So a Gaussian prior of
        standard deviation s has the weight σ²/(2s²). The phase has no prior.

        The splines' weight also grows with the misfit. That holds g nearly flat while lines are
        still missing, so that it cannot imitate them.
        """
        variance = self.noise_variance(fit)
        misfit = max(fit.misfit_energy(max(variance, fit.estimated_noise_variance)), 0)
        weights = np.zeros(len(fit.shared))
        lineshape_misfit = min(misfit, MOST_LINESHAPE_MISFIT * self.energy)
        weights[DELAY] = DELAY_MISFIT_WEIGHT * lineshape_misfit + variance / (
            2 * DELAY_PRIOR_STD**2
        )
        weights[SPLINES] = MISFIT_WEIGHT * misfit + variance / SPLINE_PRIOR_STD**2 / 2
        return weights

    def _partition(self, fit: LineFit) -> tuple[Int[np.ndarray, " k"], list[Int[np.ndarray, " b"]]]:
        """The indices of the border's lines, and those of each block's.

        Lines of one phase are nearly orthogonal once they are some tens of widths apart. So the
        spectrum is split at its widest gap, measured in line widths, until each part fits in a
        block. The broadest lines overlap all others, and go in the border.
        """
        if fit.count <= MOST_DENSE_LINES:
            return np.arange(fit.count), []
        fastest_rate_in_blocks = np.sort(fit.rates)[-LINES_IN_BORDER - 1]
        is_broad = fit.rates > fastest_rate_in_blocks
        half_widths = self.half_widths(fit)

        blocks = []
        pending = [np.flatnonzero(~is_broad)]
        while pending:
            lines = pending.pop()
            if len(lines) <= LINES_PER_BLOCK:
                blocks.append(lines)
                continue
            widths = half_widths[lines]
            gaps = np.diff(fit.frequencies[lines]) / (widths[1:] + widths[:-1])
            margin = len(lines) // SPLIT_PARTS
            widest_gap = margin + int(gaps[margin:-margin].argmax())
            pending.extend(np.split(lines, [widest_gap + 1]))
        return np.flatnonzero(is_broad), blocks

    def _free_line_unknowns(
        self, fit: LineFit, descent: Float[np.ndarray, "r 3"]
    ) -> Bool[np.ndarray, "r 3"]:
        """False for each unknown that is at a bound, and that the descent would push beyond it.

        The pole of a line whose area has vanished is held too, since the data say nothing of it.
        """
        has_area = np.abs(fit.areas) > VANISHED_AREA
        area_would_grow = descent[:, AREA] * fit.areas > 0
        rate_would_fall = descent[:, POLE_REAL] > 0
        is_slowest = fit.rates <= LEAST_TOTAL_DECAY / self.n
        is_fastest = fit.rates >= self.fastest_rate
        rate_is_blocked = np.where(rate_would_fall, is_slowest, is_fastest)
        would_leave_band = (np.abs(fit.frequencies) >= np.pi) & (
            descent[:, POLE_IMAG] * fit.frequencies > 0
        )
        return np.c_[
            has_area | area_would_grow, has_area & ~rate_is_blocked, has_area & ~would_leave_band
        ]


def signal_duration(y: Complex[np.ndarray, " n"]) -> int:
    """The number of samples that hold `DURATION_FRACTION` of the envelope's integral.

    The envelope is the root of each segment's mean power, less the power of the noise, which is
    measured at the end of the record. If nothing stands above the noise, it is the whole record.
    """
    segment_length = max(len(y) // ENVELOPE_SEGMENTS, 1)
    segments = len(y) // segment_length
    power = (np.abs(y[: segments * segment_length]) ** 2).reshape(segments, -1).mean(1)
    noise_power = power[-max(segments // TAIL_PARTS, 1) :].mean()
    fluctuation = ENVELOPE_DEVIATIONS * noise_power / segment_length**0.5
    envelope = np.sqrt(np.maximum(power - noise_power - fluctuation, 0))
    integral = np.cumsum(envelope)
    if not integral[-1] > 0:
        return len(y)
    last_segment = int(np.searchsorted(integral, DURATION_FRACTION * integral[-1]))
    return max(segment_length * (last_segment + 1), min(len(y), LEAST_DURATION))


def _row_length(n: int, duration: int) -> int:
    """The number of columns into which to fold the record, which is a power of two.

    A square matrix makes the tables smallest, but rows are shorter if g would vary along them.
    """
    longest = max(duration // ROWS_PER_DURATION, n // TARGET_MOST_ROWS, 1)
    return 2 ** int(math.log2(min(math.isqrt(n), longest)))


def _spline_basis(n: int, duration: int) -> Float[np.ndarray, "n q"]:
    """The cubic splines of which log g is a weighted sum: one for each interior knot.

    Each is a ramp with a rounded corner. It is zero until the knot before its own, and rises with
    unit slope from the knot after. So its weight is the curvature of log g at its knot, and the
    prior on the weights is a penalty on roughness. All of them start at zero with zero slope, so g
    can imitate neither a common scale of the areas nor a common width of the lines.
    """
    time_in_intervals = np.arange(n)[:, None] * (SPLINE_INTERVALS / duration)
    after_knot = time_in_intervals - np.arange(1, SPLINE_INTERVALS)
    ramp = np.maximum(after_knot, 0)
    rounding = np.maximum(1 - np.abs(after_knot), 0) ** 3 / 6
    return ramp + rounding
