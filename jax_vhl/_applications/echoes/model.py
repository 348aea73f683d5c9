"""The signal model of a trace, with its Jacobian and its normal equations.

A trace is a sum of echoes, a polynomial drift and noise. The spectrum of echo k is

    P(f) · exp(−2πi·f·τ_k) · exp(−Σ_a α_ka·A_a(f)) · Σ_s c_ks·B_s(f),

where P is the pulse's spectrum, τ the delay, A the laws of attenuation, α their strengths, B the
basis and c the complex coefficients. By default the basis is a single constant, so that c is the
echo's complex amplitude. A caller's basis replaces the attenuation. A real trace is the real part.

Each echo is computed on a patch around its delay. So nothing wraps around the trace's ends, and an
echo may lie just outside them. Time is in samples, and the pulse is scaled to unit energy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..equations import Block, Equations
from .preprocessing import drift_functions
from .pulse import Pulse, pulse_corrections

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Inexact, Int

# The most attenuation by each law, relative to the pulse, in nepers at the pulse's RMS frequency.
# Chosen by judgement.
MOST_ATTENUATION = 6.0
# The most gain, in the same unit. An echo has a gain if it was attenuated less than the one that
# the pulse was taken from. Chosen by judgement.
MOST_GAIN = 1.5
# The laws of attenuation are constant from this distance outside the band, in units of the pulse's
# RMS frequency. Further out, a gain would amplify only the pulse's rounding. Chosen by judgement.
ATTENUATION_MARGIN = 0.5
# The frequency from which a complex trace's tilt is tapered, in cycles per sample. Derived: the
# taper is sin(2π·|f|), which is 1 there, and 0 at the Nyquist frequency.
TAPER_START = 0.25

# The standard deviation of the Gaussian prior on an echo's coefficients, relative to the norm of
# the whole trace. Chosen by judgement.
COEFFICIENT_PRIOR = 0.5
# That of the prior on an attenuation, relative to its allowed range. Chosen by judgement.
ATTENUATION_PRIOR = 0.25
# That of the prior on each correction of a learnt pulse, relative to the pulse's norm.
# Chosen by judgement.
CORRECTION_PRIOR = 0.3
# The furthest that one step of the fit may move an echo, in cells. Chosen by judgement.
LONGEST_STEP = 0.25

# The most echoes in one block of the normal equations. Chosen by judgement.
MOST_BLOCK_ECHOES = 32
# The most that a block's echoes times the samples between its first and last may be. This bounds
# the size of its dense Jacobian. Chosen by judgement.
MOST_BLOCK_ENTRIES = 2**14
# A group that is too large is not split within its first or last 1/8, so that its parts are of
# similar size. Chosen by judgement.
SPLIT_MARGIN_DIVISOR = 8

# The number of polynomials in the drift, for a trace that is shorter than each number of cells.
# They are few, so that they take little energy from an echo. Chosen by judgement.
DRIFT_TERMS_BELOW_CELLS = {24: 2, 1000: 8}
# Their number for any longer trace. Chosen by judgement.
MOST_DRIFT_TERMS = 32
# Added to the diagonal of the drift's Gram matrix, which gaps can make singular.
# Chosen by judgement.
DRIFT_RIDGE = 1e-9
# Added to an energy that may be zero before dividing by it. It is near the least normal double.
TINY = 1e-300


@dataclass(frozen=True)
class EchoFit:
    """A set of echoes, and what `EchoModel.evaluate` computes from them.

    Attributes:
        parameters: a row for each echo, in ascending delay. It holds the delay, the attenuations,
            and the real and the imaginary part of each coefficient.
        shared: the parameters of no single echo: the drift's, and then the pulse's corrections'.
        filters: the frequency response of each echo's attenuation and of its delay in its patch.
        spectra: the spectrum of each echo's patch.
        patch_indices: the indices of each patch's samples, in the padded trace.
        echoes: the sum of the echoes, without the drift.
        residual: the trace less the echoes and the drift. It is zero where a sample is not used.
        cost: the residual's energy.
    """

    parameters: Float[np.ndarray, "r u"]
    shared: Float[np.ndarray, " m"]
    filters: Complex[np.ndarray, "r length"]
    spectra: Complex[np.ndarray, "r length"]
    patch_indices: Int[np.ndarray, "r length"]
    echoes: Inexact[np.ndarray, " n"]
    residual: Inexact[np.ndarray, " n"]
    cost: float

    @property
    def count(self) -> int:
        return len(self.parameters)

    @property
    def delays(self) -> Float[np.ndarray, " r"]:
        return self.parameters[:, 0]


class Attenuation(NamedTuple):
    """The laws of attenuation A(f), and the lowest and the highest strength α of each."""

    laws: Float[np.ndarray, "a length"]
    low: Float[np.ndarray, " a"]
    high: Float[np.ndarray, " a"]


class _PriorWeights(NamedTuple):
    """The weights of the squared parameters in the penalty: noise variance over prior variance."""

    of_echo: Float[np.ndarray, " u"]
    of_correction: float


def _attenuation(pulse: Pulse, is_real: bool) -> Attenuation:
    """For a real trace, laws that go as f and as f². For a complex one, a tilt across the band."""
    frequency = pulse.frequency
    rms_frequency = np.sqrt(np.average(frequency**2, weights=np.abs(pulse.spectrum) ** 2))
    relative = frequency / rms_frequency
    low_edge, high_edge = np.array(pulse.band) * relative[1] / frequency[1]  # In the same unit.
    relative = np.clip(relative, low_edge - ATTENUATION_MARGIN, high_edge + ATTENUATION_MARGIN)
    if is_real:
        laws = np.stack([relative, relative**2])
        return Attenuation(laws, np.array([-MOST_GAIN, 0]), np.full(2, MOST_ATTENUATION))
    # Baseband frequencies are signed, and nothing says which were the higher ones before mixing, so
    # the tilt may go either way. It is tapered to zero at the Nyquist frequency, since a step there
    # would ring far along the trace.
    taper = np.where(np.abs(frequency) < TAPER_START, 1, np.sin(2 * np.pi * np.abs(frequency)))
    most_tilt = np.array([MOST_ATTENUATION / 2])
    return Attenuation((relative * taper)[None], -most_tilt, most_tilt)


def _drift_terms(cells: float) -> int:
    """The number of polynomials in the drift of a trace that is this many cells long."""
    for limit, terms in DRIFT_TERMS_BELOW_CELLS.items():
        if cells < limit:
            return terms
    return MOST_DRIFT_TERMS


def _block_groups(delays: Float[np.ndarray, " r"]) -> list[slice]:
    """Split echoes, at the widest gaps between them, into groups that are small enough to solve."""
    groups = []
    pending = [slice(0, len(delays))] if len(delays) else []
    while pending:
        group = pending.pop()
        own = delays[group]
        count = len(own)
        is_small = count <= MOST_BLOCK_ECHOES and count * np.ptp(own) <= MOST_BLOCK_ENTRIES
        if count == 1 or is_small:
            groups.append(group)
            continue
        margin = count // SPLIT_MARGIN_DIVISOR
        widest_gap = int(np.diff(own[margin : count - margin]).argmax())
        split = group.start + margin + widest_gap + 1
        pending += [slice(group.start, split), slice(split, group.stop)]
    return groups


class EchoModel:
    """A trace and a pulse, with the methods that `fitting.refine` needs to fit echoes to them.

    Args:
        y: the samples.
        used: which of them are fitted.
        pulse: the pulse, at any scale.
        basis: the functions B(f), or None for a complex amplitude and an attenuation.

    Attributes:
        samples_per_value: the samples that carry as much as one complex value: 2 in a real trace,
            and 1 in a complex one. It is also the variance of the matched filter's output for white
            noise of unit variance.
        reals_per_sample: the real numbers in a sample: 1 in a real trace, and 2 in a complex one.
        padding: the samples that are added at each end of the trace, to hold any patch.
        pulse_power: the power spectrum of an echo without attenuation, scaled to a sum of 1.
        attenuation_columns, coefficient_columns: where those are in a row of `EchoFit.parameters`.
        row_length: the number of real parameters of an echo.
        drift_basis: the functions that the drift is a real combination of.
        corrections: spectra that are added to the pulse's. There are none until `with_free_pulse`.
        empty_fit: the fit of the drift alone.
        trace_energy: the energy of the used samples, less that drift.
    """

    def __init__(
        self,
        y: Inexact[np.ndarray, " n"],
        used: Bool[np.ndarray, " n"],
        pulse: Pulse,
        basis: Complex[np.ndarray, "s length"] | None = None,
    ) -> None:
        self.y = y * used
        self.used = used
        self.n = len(y)
        self.is_real = not np.iscomplexobj(y)
        self.samples_per_value = 2 if self.is_real else 1
        self.reals_per_sample = 1 if self.is_real else 2
        self.patch_length = len(pulse.spectrum)
        self.padding = 2 * self.patch_length
        self.cell = pulse.cell
        self.duration = pulse.duration

        if basis is None:
            self.basis = np.ones((1, self.patch_length))
            self.attenuation = _attenuation(pulse, self.is_real)
        else:
            self.basis = basis
            self.attenuation = Attenuation(
                np.zeros((0, self.patch_length)), np.zeros(0), np.zeros(0)
            )
        first_coefficient = 1 + len(self.attenuation.laws)
        self.attenuation_columns = slice(1, first_coefficient)
        self.coefficient_columns = slice(first_coefficient, None)
        self.row_length = first_coefficient + 2 * len(self.basis)

        # An echo whose first coefficient is 1 has unit energy, after any real part is taken.
        spectrum = pulse.spectrum * self.basis[0]
        norm = np.linalg.norm(spectrum)
        scale = np.sqrt(self.patch_length * self.samples_per_value) / norm
        self.pulse = pulse._replace(spectrum=pulse.spectrum * scale)
        self.pulse_power = np.abs(spectrum / norm) ** 2
        self.corrections = np.zeros((0, self.patch_length), complex)

        # A delay of τ multiplies a spectrum by exp(τ·delay_exponent).
        self.delay_exponent = -2j * np.pi * pulse.frequency
        # This is 2πi times the mean frequency. A step in delay also turns the coefficients by it,
        # and so moves the envelope but not the carrier. That decouples the delay from the phase,
        # along which the cost would otherwise have a narrow, winding valley.
        self.carrier_exponent = -(self.pulse_power @ self.delay_exponent)

        polynomials = drift_functions(used, _drift_terms(self.n / self.cell)).T
        self.drift_basis = polynomials if self.is_real else np.r_[polynomials, 1j * polynomials]
        self._drift_jacobian = self._as_real(self.drift_basis * used)
        # The last fit that was linearised, with its equations and its priors' weights. The tests of
        # a fit and all trial steps from it need the same ones.
        self._linearised: tuple[EchoFit, Equations, _PriorWeights] | None = None
        self.empty_fit = self._fit_of_drift()
        self.trace_energy = self.empty_fit.cost

    def _fit_of_drift(self) -> EchoFit:
        """The least-squares fit with no echo."""
        jacobian = self._drift_jacobian
        gram = jacobian @ jacobian.T + DRIFT_RIDGE * np.eye(len(jacobian))
        drift = np.linalg.solve(gram, jacobian @ self._as_real(self.y))
        return self.evaluate(np.zeros((0, self.row_length)), drift)

    def _as_real(self, signals: np.ndarray) -> np.ndarray:
        """The real parts for a real trace, or else real and imaginary parts interleaved."""
        if self.is_real:
            return signals.real
        return np.ascontiguousarray(signals, complex).view(float)

    def drift(self, shared: Float[np.ndarray, " m"]) -> Inexact[np.ndarray, " n"]:
        """The drift at each sample."""
        return shared[: len(self.drift_basis)] @ self.drift_basis

    def pulse_spectrum(self, shared: Float[np.ndarray, " m"]) -> Complex[np.ndarray, " length"]:
        """The pulse's spectrum, with any corrections."""
        return self.pulse.spectrum + shared[len(self.drift_basis) :] @ self.corrections

    def coefficients(self, parameters: Float[np.ndarray, "r u"]) -> Complex[np.ndarray, "r s"]:
        """Each echo's coefficients, as complex numbers."""
        return np.ascontiguousarray(parameters[:, self.coefficient_columns]).view(complex)

    def energies(self, fit: EchoFit) -> Float[np.ndarray, " r"]:
        """Each echo's energy, which is the squared norm of its coefficients."""
        return (fit.parameters[:, self.coefficient_columns] ** 2).sum(1)

    def filters(
        self, offsets: Float[np.ndarray, " r"], attenuations: Float[np.ndarray, "r a"]
    ) -> Complex[np.ndarray, "r length"]:
        """Frequency responses that attenuate the pulse, and put it `offsets` past a patch's middle.

        Each is scaled to keep the pulse's energy, so that an attenuation changes only an echo's
        shape, and does not trade off against its amplitude.
        """
        gains = np.exp(-attenuations @ self.attenuation.laws)
        gains /= np.sqrt(gains**2 @ self.pulse_power)[:, None]
        return gains * np.exp((offsets[:, None] + self.patch_length // 2) * self.delay_exponent)

    def _overlap_add(
        self, spectra: Complex[np.ndarray, "r length"], patch_indices: Int[np.ndarray, "r length"]
    ) -> Inexact[np.ndarray, " n"]:
        """The sum along the trace of the patches that have these spectra."""
        padded = np.zeros(self.n + 2 * self.padding, complex)
        np.add.at(padded, patch_indices.ravel(), np.fft.ifft(spectra).ravel())
        total = padded[self.padding : -self.padding]
        return total.real if self.is_real else total

    def evaluate(
        self, parameters: Float[np.ndarray, "r u"], shared: Float[np.ndarray, " m"]
    ) -> EchoFit:
        """Sort the echoes by delay, and compute their sum and the residual."""
        parameters = parameters[np.argsort(parameters[:, 0])]
        delays = parameters[:, 0]
        # The whole samples of a delay place the patch, and the fraction is a filter within it.
        centres = np.round(delays)
        filters = self.filters(delays - centres, parameters[:, self.attenuation_columns])
        shapes = self.coefficients(parameters) @ self.basis
        spectra = filters * shapes * self.pulse_spectrum(shared)
        starts = centres.astype(int) + self.padding - self.patch_length // 2
        patch_indices = starts[:, None] + np.arange(self.patch_length)
        echoes = self._overlap_add(spectra, patch_indices)
        residual = (self.y - echoes - self.drift(shared)) * self.used
        cost = float(np.vdot(residual, residual).real)
        return EchoFit(parameters, shared, filters, spectra, patch_indices, echoes, residual, cost)

    def without(self, fit: EchoFit, dropped: Bool[np.ndarray, " r"]) -> EchoFit:
        """The fit with these echoes removed, and the others as they were."""
        return self.evaluate(fit.parameters[~dropped], fit.shared)

    def with_free_pulse(self, fit: EchoFit) -> EchoFit:
        """Change this model to fit the pulse too, and return the fit with corrections of zero."""
        self.corrections = pulse_corrections(self.pulse, self.attenuation.laws)
        return self.evaluate(fit.parameters, np.r_[fit.shared, np.zeros(len(self.corrections))])

    def moved(self, fit: EchoFit, step: Float[np.ndarray, " unknowns"]) -> EchoFit:
        """The fit after a step, with its delays and attenuations held within their limits.

        The step lists each echo's parameters in turn, and then the shared ones.
        """
        echo_step = step[: fit.parameters.size].reshape(fit.parameters.shape)
        shared_step = step[fit.parameters.size :]
        parameters = fit.parameters + echo_step

        longest = LONGEST_STEP * self.cell
        delays = fit.delays + echo_step[:, 0].clip(-longest, longest)
        delays = delays.clip(-self.patch_length / 2, self.n + self.patch_length / 2)
        parameters[:, 0] = delays

        shifts = (delays - fit.delays)[:, None]
        coefficients = self.coefficients(parameters) * np.exp(self.carrier_exponent * shifts)
        parameters[:, self.coefficient_columns] = coefficients.view(float)

        attenuations = parameters[:, self.attenuation_columns]
        parameters[:, self.attenuation_columns] = attenuations.clip(
            self.attenuation.low, self.attenuation.high
        )
        return self.evaluate(parameters, fit.shared + shared_step)

    def _prior_weights(self, fit: EchoFit) -> _PriorWeights:
        """The weights of zero-mean Gaussian priors, with this fit's residual taken as the noise.

        The prior on the coefficients keeps two close echoes from growing large and cancelling each
        other. A delay has no prior.
        """
        variance = fit.cost / self.used.sum()
        # If the residual lies in the pulse's band, this is its variance after the matched filter.
        variance_in_band = self.cell * variance
        allowed_range = self.attenuation.high - self.attenuation.low
        of_attenuations = variance / (ATTENUATION_PRIOR * allowed_range) ** 2
        of_coefficient = variance_in_band / (COEFFICIENT_PRIOR**2 * self.trace_energy + TINY)
        of_coefficients = np.full(2 * len(self.basis), of_coefficient)
        return _PriorWeights(
            of_echo=np.concatenate([[0], of_attenuations, of_coefficients]),
            of_correction=variance_in_band / CORRECTION_PRIOR**2,
        )

    def penalty(self, fit: EchoFit, about: EchoFit) -> float:
        """What the priors add to the cost of `fit`, with the weights that they have at `about`."""
        _, _, weights = self._linearised_at(about)
        corrections = fit.shared[len(self.drift_basis) :]
        of_echoes = (fit.parameters**2 @ weights.of_echo).sum()
        return float(of_echoes + weights.of_correction * corrections @ corrections)

    def _patch_derivatives(self, fit: EchoFit) -> Complex[np.ndarray, "r u length"]:
        """The derivative of each echo's patch by each of its parameters."""
        spectra = np.empty((fit.count, self.row_length, self.patch_length), complex)
        spectra[:, 0] = (self.delay_exponent + self.carrier_exponent) * fit.spectra

        # Each law's mean under the echo's power spectrum enters through the scaling in `filters`.
        laws = self.attenuation.laws
        means = (np.abs(fit.filters) ** 2 * self.pulse_power) @ laws.T
        spectra[:, self.attenuation_columns] = (means[..., None] - laws) * fit.spectra[:, None]

        first = self.coefficient_columns.start
        by_real_part = (fit.filters * self.pulse_spectrum(fit.shared))[:, None] * self.basis
        spectra[:, first::2] = by_real_part
        spectra[:, first + 1 :: 2] = 1j * by_real_part
        return np.fft.ifft(spectra)

    def _group_jacobian(
        self,
        derivatives: Complex[np.ndarray, "g u length"],
        patch_indices: Int[np.ndarray, "g length"],
    ) -> tuple[Float[np.ndarray, "unknowns reals"], slice]:
        """The Jacobian of a group of echoes, over the part of the trace that their patches cover.

        Returns a row for each parameter, in the layout of `_as_real`, and the slice of a whole
        trace in that layout which the rows stand for.
        """
        count = len(patch_indices)
        padded_start = patch_indices[0, 0]
        padded_stop = patch_indices[-1, -1] + 1
        dense = np.zeros((count, padded_stop - padded_start, self.row_length), complex)
        dense[np.arange(count)[:, None], patch_indices - padded_start] = derivatives.swapaxes(1, 2)

        # Cut off what lies in the padding. `origin` is the sample at which `dense` begins.
        origin = padded_start - self.padding
        start = min(max(origin, 0), self.n)
        stop = min(max(padded_stop - self.padding, 0), self.n)
        inside = dense[:, start - origin : stop - origin].swapaxes(1, 2)
        rows = inside.reshape(count * self.row_length, -1) * self.used[start:stop]
        covered = slice(start * self.reals_per_sample, stop * self.reals_per_sample)
        return self._as_real(rows), covered

    def _shared_jacobian(self, fit: EchoFit) -> Float[np.ndarray, "m reals"]:
        """The Jacobian of the drift and of the pulse's corrections, with a row for each."""
        if not len(self.corrections):
            return self._drift_jacobian
        responses = fit.filters * (self.coefficients(fit.parameters) @ self.basis)
        derivatives = np.array(
            [self._overlap_add(responses * each, fit.patch_indices) for each in self.corrections]
        )
        return np.concatenate([self._drift_jacobian, self._as_real(derivatives * self.used)])

    def _free_unknowns(
        self, fit: EchoFit, descent: Float[np.ndarray, " unknowns"]
    ) -> Bool[np.ndarray, " unknowns"]:
        """All unknowns but the attenuations that are at a bound, and would be pushed past it."""
        echo_descent = descent[: fit.parameters.size].reshape(fit.parameters.shape)
        attenuations = fit.parameters[:, self.attenuation_columns]
        is_blocked = np.where(
            echo_descent[:, self.attenuation_columns] > 0,
            attenuations >= self.attenuation.high,
            attenuations <= self.attenuation.low,
        )
        is_free = np.ones(fit.parameters.shape, bool)
        is_free[:, self.attenuation_columns] = ~is_blocked
        return np.concatenate([is_free.ravel(), np.ones(len(fit.shared), bool)])

    def equations(self, fit: EchoFit) -> Equations:
        """The Gauss–Newton equations (JᵀJ + W)·step = Jᵀ·residual − W·parameters.

        J is the Jacobian, and W is the diagonal of the priors' weights. Each group of neighbouring
        echoes is a block, and the shared parameters are the border. The coupling between blocks is
        left out of the matrix, but the right-hand side is exact.
        """
        _, equations, _ = self._linearised_at(fit)
        return equations

    def _linearised_at(self, fit: EchoFit) -> tuple[EchoFit, Equations, _PriorWeights]:
        if self._linearised is None or self._linearised[0] is not fit:
            weights = self._prior_weights(fit)
            self._linearised = fit, self._assembled(fit, weights), weights
        return self._linearised

    def _assembled(self, fit: EchoFit, weights: _PriorWeights) -> Equations:
        residual = self._as_real(fit.residual)
        shared_jacobian = self._shared_jacobian(fit)
        shared_weights = np.zeros(len(fit.shared))
        shared_weights[len(self.drift_basis) :] = weights.of_correction

        # The echoes' part of Jᵀ·residual is added block by block.
        descent = np.concatenate(
            [
                (-weights.of_echo * fit.parameters).ravel(),
                shared_jacobian @ residual - shared_weights * fit.shared,
            ]
        )
        derivatives = self._patch_derivatives(fit)
        blocks = []
        for group in _block_groups(fit.delays):
            jacobian, covered = self._group_jacobian(derivatives[group], fit.patch_indices[group])
            unknowns = np.arange(group.start * self.row_length, group.stop * self.row_length)
            descent[unknowns] += jacobian @ residual[covered]
            gram = jacobian @ jacobian.T
            gram.flat[:: len(gram) + 1] += np.tile(weights.of_echo, group.stop - group.start)
            blocks.append(Block(unknowns, gram, jacobian @ shared_jacobian[:, covered].T))

        border = np.arange(fit.parameters.size, len(descent))
        shared_gram = shared_jacobian @ shared_jacobian.T + np.diag(shared_weights)
        return Equations(descent, self._free_unknowns(fit, descent), border, shared_gram, blocks)
