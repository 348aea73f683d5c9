"""The first path's delay, with the paths that the fit could not resolve integrated out.

A path that follows within a cell is seldom resolved. It pulls on the first one, by far more than
the fit's standard error. So the samples around the first path are explained again, under several
hypotheses for what follows it:

- the fit is right, and there are no paths but its own;
- a hidden path lies at some delay, and diffuse multipath of some power follows that.

Each is tried with the pulse taken as exact, and again with the fitted attenuations and an allowance
for mismatch. For a real trace it is also tried with those attenuations alone. Every amplitude
has a Gaussian prior, so under each hypothesis the samples are Gaussian, and the likelihood of a
delay has a closed form. The sum over the hypotheses is the delay's posterior.

A signal is handled as a real vector, and an echo as two of them: the pulse and its quadrature.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._core.chance import CLEARLY, gamma_quantile
from .detector import GIVEN_MISMATCH, EchoDetector
from .model import TINY, EchoFit
from .onset import NOISE_SWING, SHORTEST_LEAD_IN
from .tones import fit_tones

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact

# The fit's delay is kept if it has no other echo within this time, in cells, and leaves only noise
# there. Chosen by judgement.
NEARBY = 12.0
# The same for a real trace, whose echoes more often differ from the pulse. Chosen by judgement.
NEARBY_IF_REAL = 3.0
# It is also kept for a pulse that lasts longer than this, in cells. Such a pulse is a chirp or a
# code, and has no leading edge. Chosen by judgement.
LONGEST_PULSE = 4.0
# The samples that are explained start this long before the fit's delay, and end this long after
# it, in cells. Chosen by judgement.
WINDOW = (1.5, 4.5)
# The furthest that the delay may be from the fit's, in cells. Chosen by judgement.
FURTHEST_MOVE = 0.75
# After a move of more than this, in cells, the trials are repeated around the new delay.
# Chosen by judgement.
FAR_MOVE = 0.15
# The number of trial delays on each side of the fit's. They are densest near it.
# Chosen by judgement.
TRIALS_EACH_SIDE = 16
# The step between the delays of hidden paths, in cells. Chosen by judgement.
HIDDEN_STEP = 0.2
# The longest gap before a hidden path that is tried, in cells. One that is later hardly pulls on
# the first. Chosen by judgement.
LONGEST_GAP = 3.0
# The prior odds that the fit is right, against each set of hidden paths.
# They are low since the fit was chosen
# to suit these samples. Tuned; judged by `simulated` in benchmarks/first_paths.py.
ODDS_OF_FIT = 0.1
# The prior's mean gap between the first path and a hidden one, in cells. Chosen by judgement.
MEAN_GAP = 2.0
# The prior's energy of a hidden path, relative to the first path's. Chosen by judgement.
HIDDEN_ENERGY = 0.5
# The hypotheses for the energy of diffuse multipath in each cell, relative to the first path's.
# Tuned; judged by `simulated` in benchmarks/first_paths.py.
DIFFUSE_ENERGIES = (0.006, 0.2)
# An echo of the fit that is this close behind the first, in cells, may be misplaced. It is left to
# the hidden paths. Chosen by judgement.
UNRESOLVED = 0.5
# The prior's standard deviation for the delay of any other echo of the fit, in cells.
# Chosen by judgement.
DELAY_JITTER = 0.05
# The weights with which a sample and its neighbours set the size of its mismatch.
# Chosen by judgement.
MISMATCH_SMOOTHING = (0.25, 1, 0.25)
# Before the pulse rises, its mismatch is that of a sample with this fraction of its energy.
# Tuned; judged by `first_path` in benchmarks/instruments.py.
PRECURSOR_POWER = 0.02
# The noise is taken to have at least this fraction of the first path's energy, which keeps the
# covariance invertible in double precision. Chosen by judgement.
LEAST_NOISE = 1e-10
# Directions in which the waveforms have under this fraction of their largest singular value are
# dropped. That leaves few dimensions, however finely the pulse is sampled. Chosen by judgement.
LEAST_SINGULAR_VALUE = 1e-5
# The longest lead-in in which tones are fitted, in cells. Chosen by judgement.
LONGEST_LEAD_IN = 128


class Timing(NamedTuple):
    """The median of a delay's posterior, and the RMS distance from that, in samples."""

    delay: float
    std: float


class _Window(NamedTuple):
    """The samples around the first path.

    Attributes:
        samples: their indices in the trace.
        values: their values, less the baseline and the tones of the lead-in.
        variance: the noise floor that is left, as in an `EchoNoiseFloor`.
    """

    samples: np.ndarray
    values: Inexact[np.ndarray, " m"]
    variance: float


def time_first_path(detector: EchoDetector, fit: EchoFit) -> Timing | None:
    """The earliest echo's delay, or None if the fit's own is to be kept."""
    window = _window(detector, fit) if _needs_timing(detector, fit) else None
    if window is None:
        return None
    timing = _posterior(_Hypotheses(detector, fit, window, fit.delays[0]))
    if abs(timing.delay - fit.delays[0]) > FAR_MOVE * detector.cell:
        timing = _posterior(_Hypotheses(detector, fit, window, timing.delay))
    return timing


def _posterior(hypotheses: _Hypotheses) -> Timing:
    """Sum over the hypotheses, and summarise what that leaves for each trial delay."""
    log_terms = np.r_[hypotheses.with_exact_pulse(), hypotheses.with_mismatch()]
    # A real echo's loss is physical, while a complex echo's tilt mostly stands for a hidden path,
    # and so is not taken as exact.
    if hypotheses.detector.is_real:
        log_terms = np.r_[log_terms, hypotheses.with_losses()]
    trials = hypotheses.trials
    weights = np.exp(log_terms - log_terms.max()).sum(0) * np.gradient(trials)
    weights /= weights.sum()
    median = np.interp(0.5, np.cumsum(weights) - weights / 2, trials)
    return Timing(float(median), math.sqrt(weights @ (trials - median) ** 2))


class _Hypotheses:
    """The log-probabilities of the window: a row for each hypothesis, a column for each trial.

    A name that starts with `of_` is a covariance. All are kept doubled, since each of two real
    parts has half of a complex variance.

    Attributes:
        trials: the delays that are tried for the first path, which are densest at `first`.
        energy: the prior's mean energy of the first path.
        axes: an orthonormal basis, in which all signals are expressed.
    """

    def __init__(self, detector: EchoDetector, fit: EchoFit, window: _Window, first: float) -> None:
        self.detector, self.fit, self.window = detector, fit, window
        cell = detector.cell
        window_energy = np.vdot(window.values, window.values).real
        energy = min(detector.energies(fit)[0], window_energy)
        self.energy = max(energy, window.variance, TINY)
        variance = max(window.variance, LEAST_NOISE * self.energy)
        # A weak first path may be followed by a crowd that is far stronger.
        self.diffuse_energies: tuple[float, ...] = DIFFUSE_ENERGIES
        if window_energy > sum(WINDOW) * self.energy:
            self.diffuse_energies += (window_energy / (WINDOW[1] * self.energy),)
        self.trials = _trial_delays(first, cell, math.sqrt(variance / self.energy))

        self.fitted_attenuations = fit.parameters[:, detector.attenuation_columns]
        self.no_attenuations = np.zeros_like(self.fitted_attenuations)

        # Paths beyond the window still reach into it with their leading edges.
        delays = first + cell * np.arange(-FURTHEST_MOVE, sum(WINDOW), HIDDEN_STEP)
        self.reach = delays[-1]
        hidden = _unit_echoes(detector, window.samples, delays, self.no_attenuations[0])
        self.axes = _principal_axes(hidden)
        self.values = _as_real(detector, window.values) @ self.axes
        self.of_noise = variance * np.eye(len(self.values))

        of_each = self.energy * _outer_products(hidden @ self.axes)
        of_all_later = np.cumsum(of_each[::-1], 0)[::-1]
        is_tried = delays < first + LONGEST_GAP * cell
        self.of_hidden = HIDDEN_ENERGY * of_each[is_tried]
        self.of_diffuse = HIDDEN_STEP * of_all_later[is_tried]
        self.log_prior = _log_prior_of_gaps((delays[is_tried, None] - self.trials) / cell)

    def with_exact_pulse(self) -> Float[np.ndarray, "h d"]:
        """The hypotheses in which every path is the given pulse."""
        return self._log_terms(self.no_attenuations, self.of_noise, self.diffuse_energies)

    def with_losses(self) -> Float[np.ndarray, "h d"]:
        """Those in which the fit's echoes have their fitted attenuations."""
        return self._log_terms(self.fitted_attenuations, self.of_noise, DIFFUSE_ENERGIES[:1])

    def with_mismatch(self) -> Float[np.ndarray, "h d"]:
        """Those in which the pulse is wrong too, by a fraction of the signal near each sample."""
        power = np.convolve(np.abs(self.window.values) ** 2, MISMATCH_SMOOTHING, "same")
        power += PRECURSOR_POWER * self.energy
        variances = GIVEN_MISMATCH**2 * np.tile(power, self.detector.reals_per_sample)
        of_errors = self.of_noise + (self.axes.T * variances) @ self.axes
        return self._log_terms(self.fitted_attenuations, of_errors, DIFFUSE_ENERGIES[:1])

    def _echoes(self, delays: np.ndarray, attenuations: np.ndarray) -> Float[np.ndarray, "d 2 k"]:
        return _unit_echoes(self.detector, self.window.samples, delays, attenuations) @ self.axes

    def _log_terms(
        self,
        attenuations: Float[np.ndarray, "r a"],
        of_errors: Float[np.ndarray, "k k"],
        diffuse_energies: tuple[float, ...],
    ) -> Float[np.ndarray, "h d"]:
        """First that the fit is right, and then each hidden path with each diffuse energy."""
        delays, cell = self.fit.delays, self.detector.cell
        later = np.flatnonzero(delays < self.reach)[1:]
        at_fit = self._echoes(delays[later], attenuations[later])
        shifted = self._echoes(delays[later] + DELAY_JITTER * cell, attenuations[later])
        of_later = _outer_products(at_fit) + _outer_products(shifted - at_fit)
        of_later *= self.detector.energies(self.fit)[later, None, None]

        of_resolved = of_later[delays[later] > delays[0] + UNRESOLVED * cell].sum(0)
        covariances = [of_later.sum(0)[None]]
        log_priors = [np.full((1, len(self.trials)), math.log(ODDS_OF_FIT))]
        for diffuse_energy in diffuse_energies:
            covariances.append(of_resolved + self.of_hidden + diffuse_energy * self.of_diffuse)
            log_priors.append(self.log_prior)

        first_paths = math.sqrt(self.energy) * self._echoes(self.trials, attenuations[0])
        of_others = of_errors + np.concatenate(covariances)
        return _log_likelihoods(self.values, first_paths, of_others) + np.concatenate(log_priors)


def _needs_timing(detector: EchoDetector, fit: EchoFit) -> bool:
    """Whether the first path has a leading edge after a quiet lead-in, and company behind it."""
    if not detector.has_quiet_lead_in or len(detector.basis) > 1:
        return False
    if detector.duration > LONGEST_PULSE * detector.cell:
        return False
    end = fit.delays[0] + (NEARBY_IF_REAL if detector.is_real else NEARBY) * detector.cell
    if (fit.delays[1:] < end).any():
        return True
    start = max(round(fit.delays[0] - WINDOW[0] * detector.cell), 0)
    nearby = fit.residual[start : max(round(end), start + 1)]
    of_noise = detector.noise.variance * gamma_quantile(
        len(nearby) / detector.samples_per_value, CLEARLY
    )
    # A loss that the model lacks widens a real echo both ways, which hidden paths would imitate.
    of_loss = GIVEN_MISMATCH**2 * detector.energies(fit)[0] if detector.is_real else 0
    return bool(np.vdot(nearby, nearby).real > of_noise + of_loss)


def _window(detector: EchoDetector, fit: EchoFit) -> _Window | None:
    """The samples to explain, or None if the lead-in or the echo's rise is missing."""
    first, cell = fit.delays[0], detector.cell
    start = max(math.floor(first - WINDOW[0] * cell), 0)
    stop = min(math.ceil(first + WINDOW[1] * cell) + 1, detector.n)
    # The first echo rises under the noise for a while before the onset.
    end_of_lead_in = len(detector.lead_in) - min(round(cell / 2), len(detector.lead_in) // 4)
    lead_in = np.flatnonzero(detector.is_live[:end_of_lead_in])
    lead_in = lead_in[lead_in >= end_of_lead_in - LONGEST_LEAD_IN * cell]
    samples = start + np.flatnonzero(detector.used[start:stop])
    is_edge_whole = detector.used[start : round(first) + 1].all() and first < detector.n
    if (
        len(lead_in) < SHORTEST_LEAD_IN
        or len(samples) < len(MISMATCH_SMOOTHING)
        or not is_edge_whole
    ):
        return None

    # The fit's drift bends to later echoes, so it is used only if the lead-in does drift.
    y = detector.y
    levelled = y - detector.drift(fit.shared)
    if NOISE_SWING * np.var(levelled[lead_in]) < np.var(y[lead_in]):
        y = levelled
    tones = fit_tones(lead_in, y[lead_in])
    variance = detector.known_variance
    if variance is None:
        variance = detector.floor_of_noise(y[lead_in] - tones(lead_in)).variance
    return _Window(samples, y[samples] - tones(samples), variance)


def _trial_delays(centre: float, cell: float, relative_noise: float) -> Float[np.ndarray, " d"]:
    """Delays whose spacing grows with the distance from the centre.

    It starts at a fraction of the Cramér–Rao bound, which is about `relative_noise` cells.
    """
    scale = min(relative_noise, FURTHEST_MOVE) / 4
    reach = math.asinh(FURTHEST_MOVE / scale)
    return centre + cell * scale * np.sinh(np.linspace(-reach, reach, 2 * TRIALS_EACH_SIDE + 1))


def _log_prior_of_gaps(gaps: Float[np.ndarray, "h d"]) -> Float[np.ndarray, "h d"]:
    """The log-probability that the next path is within half a step of each gap, in cells.

    Paths arrive as a Poisson process, so the gap is exponentially distributed.
    """
    start = np.maximum(gaps - HIDDEN_STEP / 2, 0)
    stop = np.maximum(gaps + HIDDEN_STEP / 2, 0)
    probability = np.exp(-start / MEAN_GAP) - np.exp(-stop / MEAN_GAP)
    return np.where(probability > 0, np.log(probability + TINY), -np.inf)


def _as_real(detector: EchoDetector, signals: np.ndarray) -> np.ndarray:
    """The real parts for a real trace, or else the real parts and then the imaginary ones."""
    return signals.real if detector.is_real else np.concatenate([signals.real, signals.imag], -1)


def _unit_echoes(
    detector: EchoDetector, samples: np.ndarray, delays: np.ndarray, attenuations: np.ndarray
) -> Float[np.ndarray, "d 2 reals"]:
    """An echo of unit energy at each delay, and its quadrature, on these samples."""
    centres = np.round(delays).astype(int)
    attenuations = np.broadcast_to(attenuations, (len(delays), attenuations.shape[-1]))
    filters = detector.filters(delays - centres, attenuations)
    patches = np.fft.ifft(filters * detector.pulse.spectrum)
    indices = samples - centres[:, None] + detector.patch_length // 2
    is_inside = (indices >= 0) & (indices < detector.patch_length)
    waveforms = np.take_along_axis(patches, indices % detector.patch_length, 1) * is_inside
    return _as_real(detector, np.stack([waveforms, 1j * waveforms], 1))


def _principal_axes(echoes: Float[np.ndarray, "d 2 reals"]) -> Float[np.ndarray, "reals k"]:
    """An orthonormal basis of the space that these echoes span."""
    _, singular_values, axes = np.linalg.svd(echoes.reshape(-1, echoes.shape[-1]), False)
    return axes[singular_values > LEAST_SINGULAR_VALUE * singular_values[0]].T


def _outer_products(echoes: Float[np.ndarray, "d 2 k"]) -> Float[np.ndarray, "d k k"]:
    """Twice the covariance of each echo, if its complex amplitude has unit variance."""
    return echoes.swapaxes(1, 2) @ echoes


def _log_likelihoods(
    values: Float[np.ndarray, " k"],
    first_paths: Float[np.ndarray, "d 2 k"],
    covariances: Float[np.ndarray, "h k k"],
) -> Float[np.ndarray, "h d"]:
    """The Gaussian log-likelihood of the values, for each hypothesis and each trial delay.

    `covariances` are twice those of all but the first path, which adds a term of rank 2. So each is
    factored once, and the delays follow by the Woodbury identity and the determinant lemma.
    """
    factors = np.linalg.cholesky(covariances)
    whitening = np.linalg.inv(factors).swapaxes(1, 2)
    white = values @ whitening
    pulse, quadrature = first_paths[:, 0] @ whitening, first_paths[:, 1] @ whitening

    # The 2 × 2 matrix I + UᵀU, where U holds the whitened pulse and its quadrature.
    pp = 1 + np.einsum("hdk,hdk->hd", pulse, pulse)
    qq = 1 + np.einsum("hdk,hdk->hd", quadrature, quadrature)
    pq = np.einsum("hdk,hdk->hd", pulse, quadrature)
    determinant = pp * qq - pq**2
    on_pulse = np.einsum("hdk,hk->hd", pulse, white)
    on_quadrature = np.einsum("hdk,hk->hd", quadrature, white)
    explained = qq * on_pulse**2 - 2 * pq * on_pulse * on_quadrature + pp * on_quadrature**2

    of_others = (white**2).sum(1) + np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
    return explained / determinant - np.log(determinant) / 2 - of_others[:, None]
