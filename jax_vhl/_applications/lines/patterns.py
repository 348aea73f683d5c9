"""The least-squares fit of first-order splitting patterns to the signal of one multiplet.

Coupling to one spin ½, with the constant J, splits a line into two at ±J/2. In the time domain that
multiplies it by cos(J·t/2). So a first-order multiplet is

    area·exp(pole·t)·Π (cos(J·t/2) + i·roof·sin(J·t/2))^spins,

with a factor for each distinct coupling, where `spins` counts the equivalent spins that share it.
`roof` allows for the roof effect: it gives a doublet's lines the areas (1 ± roof)/2.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..equations import Equations
from ..fitting import StoppingRule, refine
from .fit import AREA, POLE_IMAG, POLE_REAL, UNKNOWNS_PER_LINE

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Int

# The customary abbreviation for the splitting by each number of equivalent spins.
ABBREVIATIONS = {1: "d", 2: "t", 3: "q", 4: "quint", 5: "sext", 6: "sept"}
# The most coupled spins in a pattern, which is enough for a septet. Chosen by judgement.
MOST_SPINS = 6
# The most distinct couplings in a pattern, as in "dddd". Saved results have room for no more.
# Chosen by judgement.
MOST_COUPLINGS = 4
# The bound on a roof's magnitude. A roof is about J over the distance to the coupled partner, so
# this admits partners that are at least 5·J away. Chosen by judgement.
LARGEST_ROOF = 0.2
# Two couplings are also tried as one if they differ by under this fraction of the larger one plus
# the lines' half width. Tuned; judged by benchmarks/lines.py (patterns).
MERGING_TOLERANCE = 0.3
# The fit of each candidate pattern. Chosen by judgement.
PATTERN_STOPPING = StoppingRule(steps=20, tolerance=1e-2)
# For the first estimate of the couplings, each line's area is spread over at least this fraction of
# its half width, on each side. Chosen by judgement.
LEAST_SPREAD = 0.2
# Added to each coupling's factor, which the derivatives divide by and which may be zero. Chosen by
# judgement, as far below rounding errors.
TINY_FACTOR = 1e-30
# The floor of a sum of couplings that is divided by. Derived: it is near the least normal number in
# double precision.
TINY_COUPLING = 1e-300


@dataclasses.dataclass(frozen=True)
class PatternFit:
    """A splitting pattern at one value of its unknowns.

    Attributes:
        spins: the number of equivalent spins for each distinct coupling. A singlet has none.
        unknowns: the area and the pole, as for a line; then all couplings; then all roofs.
        signal: the pattern's weighted signal.
        cost: the energy of the difference between the data and `signal`.
    """

    spins: Int[np.ndarray, " k"]
    unknowns: Float[np.ndarray, " u"]
    signal: Complex[np.ndarray, " m"]
    cost: float

    @property
    def count(self) -> int:
        """The number of distinct couplings."""
        return len(self.spins)

    @property
    def rate(self) -> float:
        """The decay rate of each of its lines."""
        return -self.unknowns[POLE_REAL]

    @property
    def frequency(self) -> float:
        """Its centre, from the frequency to which the data were demodulated."""
        return self.unknowns[POLE_IMAG]

    @property
    def couplings(self) -> Float[np.ndarray, " k"]:
        """The magnitude of each coupling, in radians per sample."""
        return np.abs(self.unknowns[UNKNOWNS_PER_LINE : UNKNOWNS_PER_LINE + self.count])

    @property
    def roof_places(self) -> slice:
        """Where the roofs stand in `unknowns`."""
        return slice(UNKNOWNS_PER_LINE + self.count, None)

    @property
    def name(self) -> str:
        """The pattern's abbreviation: see `pattern_name`."""
        return pattern_name(self.spins, self.couplings)


def pattern_name(spins: Int[np.ndarray, " k"], couplings: Float[np.ndarray, " k"]) -> str:
    """The abbreviation of a pattern, such as "s" or "dt", from its largest coupling down."""
    if not len(spins):
        return "s"
    return "".join(ABBREVIATIONS[count] for count in spins[np.argsort(-couplings)])


class _PatternTerms(NamedTuple):
    """What a pattern's signal and its derivatives have in common."""

    unit_signal: Complex[np.ndarray, " m"]  # the weighted signal for an area of 1
    factors: Complex[np.ndarray, "k m"]  # cosine + i·roof·sine
    cosines: Float[np.ndarray, "k m"]  # cos(J·t/2)
    sines: Float[np.ndarray, "k m"]  # sin(J·t/2)
    roofs: Float[np.ndarray, "k 1"]


class PatternModel:
    """The signal of one multiplet and the model of it, as `fitting.refine` needs them.

    Args:
        signal: the multiplet's signal, demodulated so that it lies about frequency zero.
        times: the time of each of its samples since the pulse.
        weights: the known, real envelope that multiplies the pattern in `signal`.
    """

    def __init__(
        self,
        signal: Complex[np.ndarray, " m"],
        times: Float[np.ndarray, " m"],
        weights: Float[np.ndarray, " m"],
    ) -> None:
        self.signal = signal
        self.times = times
        self.weights = weights

    def candidates(
        self, areas: Float[np.ndarray, " r"], poles: Complex[np.ndarray, " r"]
    ) -> Iterator[PatternFit]:
        """Fit every pattern that is plausible for a group of lines.

        The singlet comes first. Then, for each number of coupled spins, the pattern in which each
        spin has its own coupling is fitted. Its two nearest couplings are merged and it is fitted
        again, for as long as any two are close. So "ddd" may lead to "dt", and then to "q".

        Args:
            areas, poles: the group's lines in ascending frequency, demodulated as the signal is.
        """
        area = areas.sum()
        rate = -np.average(poles.real, weights=areas**2)
        pole = -rate + 1j * np.average(poles.imag, weights=np.abs(areas))
        yield self._fitted(np.zeros(0, int), np.zeros(0), area, pole)

        # k spins give at least k + 1 lines, but the two outermost may have been too weak to find.
        most_spins = min(len(areas) + 1, MOST_SPINS)
        for spin_count in range(1, most_spins + 1):
            couplings = _estimate_couplings(np.abs(areas), poles, spin_count)
            fit = self._fitted(np.ones(spin_count, int), couplings, area, pole)
            while True:
                if fit.count <= MOST_COUPLINGS:
                    yield fit
                merged = _merge_nearest_couplings(fit, rate)
                if merged is None:
                    break
                spins, couplings = merged
                fit = self._fitted(spins, couplings, area, pole)

    def evaluate(
        self, spins: Int[np.ndarray, " k"], unknowns: Float[np.ndarray, " u"]
    ) -> PatternFit:
        """The pattern at these values of the unknowns."""
        signal = unknowns[AREA] * self._terms(spins, unknowns).unit_signal
        cost = float(np.linalg.norm(self.signal - signal) ** 2)
        return PatternFit(spins, unknowns, signal, cost)

    def equations(self, fit: PatternFit) -> Equations:
        """The dense normal equations, from the explicit Jacobian."""
        terms = self._terms(fit.spins, fit.unknowns)
        by_pole = fit.signal * self.times
        by_factor = fit.signal * fit.spins[:, None] / terms.factors
        by_coupling = by_factor * (1j * terms.roofs * terms.cosines - terms.sines) * self.times / 2
        by_roof = 1j * by_factor * terms.sines
        derivatives = np.vstack([terms.unit_signal, by_pole, 1j * by_pole, by_coupling, by_roof])

        # With complex numbers viewed as pairs of reals, a plain dot product is Re(aᴴ·b).
        real_derivatives = derivatives.view(float)
        descent = real_derivatives @ (self.signal - fit.signal).view(float)

        # A roof at its bound is held, unless the descent leads back inside.
        roofs = fit.unknowns[fit.roof_places]
        would_shrink = descent[fit.roof_places] * roofs < 0
        is_free = np.ones(len(descent), bool)
        is_free[fit.roof_places] = (np.abs(roofs) < LARGEST_ROOF) | would_shrink
        return Equations(
            descent=descent,
            is_free=is_free,
            border=np.arange(len(descent)),
            corner=real_derivatives @ real_derivatives.T,
        )

    def penalty(self, fit: PatternFit, about: PatternFit) -> float:
        """Zero, since a pattern has no priors."""
        return 0.0

    def moved(self, fit: PatternFit, step: Float[np.ndarray, " u"]) -> PatternFit:
        """The pattern after a step, with its roofs and its rate kept within their bounds."""
        unknowns = fit.unknowns + step
        # A sharp multiplet may decay more slowly than the weights alone do. So its rate may be
        # negative, by up to one neper over the whole signal.
        unknowns[POLE_REAL] = min(unknowns[POLE_REAL], 1 / self.times[-1])
        unknowns[fit.roof_places] = np.clip(unknowns[fit.roof_places], -LARGEST_ROOF, LARGEST_ROOF)
        return self.evaluate(fit.spins, unknowns)

    def _fitted(
        self,
        spins: Int[np.ndarray, " k"],
        couplings: Float[np.ndarray, " k"],
        area: float,
        pole: complex,
    ) -> PatternFit:
        """Levenberg–Marquardt from these values, and from roofs of zero."""
        roofs = np.zeros(len(couplings))
        start = self.evaluate(spins, np.r_[area, pole.real, pole.imag, couplings, roofs])
        return refine(self, start, *PATTERN_STOPPING)

    def _terms(
        self, spins: Int[np.ndarray, " k"], unknowns: Float[np.ndarray, " u"]
    ) -> _PatternTerms:
        """Evaluate the formula at the head of this module, and keep its parts."""
        pole = complex(unknowns[POLE_REAL], unknowns[POLE_IMAG])
        couplings, roofs = unknowns[UNKNOWNS_PER_LINE:].reshape(2, -1, 1)
        angles = couplings * self.times / 2
        cosines = np.cos(angles)
        sines = np.sin(angles)
        factors = cosines + 1j * roofs * sines + TINY_FACTOR
        singlet = self.weights * np.exp(pole * self.times)
        unit_signal = singlet * (factors ** spins[:, None]).prod(0)
        return _PatternTerms(unit_signal, factors, cosines, sines, roofs)


def _merge_nearest_couplings(
    fit: PatternFit, half_width: float
) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, " k"]] | None:
    """The spins and couplings once the nearest two couplings are merged; None if none are close.

    The merged coupling is the mean over the spins of both.
    """
    order = np.argsort(fit.couplings)
    spins = fit.spins[order]
    couplings = fit.couplings[order]
    relative_gaps = np.diff(couplings) / (couplings[1:] + half_width)
    if not (relative_gaps < MERGING_TOLERANCE).any():
        return None
    lower = int(relative_gaps.argmin())
    pair = slice(lower, lower + 2)
    couplings[lower] = np.average(couplings[pair], weights=spins[pair])
    spins[lower] = spins[pair].sum()
    return np.delete(spins, lower + 1), np.delete(couplings, lower + 1)


def _estimate_couplings(
    areas: Float[np.ndarray, " r"], poles: Complex[np.ndarray, " r"], spin_count: int
) -> Float[np.ndarray, " spins"]:
    """A first estimate of each spin's coupling, from the positions and areas of the lines.

    A multiplet of k spins has 2ᵏ components of equal area, and the distance of each from the first
    is the sum of a subset of the couplings. So the nearest component that no sum of the known
    couplings accounts for gives the next coupling. The rule is that of Hoye and Zhao, J. Org. Chem.
    67 (2002) 4014.
    """
    positions = _component_positions(areas, poles, 2**spin_count)
    unassigned = list(positions[1:] - positions[0])
    subset_sums = [0.0]
    couplings = []
    for _ in range(spin_count):
        coupling = unassigned[0]
        couplings.append(coupling)
        new_sums = [known + coupling for known in subset_sums]
        for distance in new_sums:
            nearest = int(np.abs(np.array(unassigned) - distance).argmin())
            del unassigned[nearest]
        subset_sums.extend(new_sums)
    # The couplings must add up to the distance between the outermost components.
    total_width = 2 * positions[-1]
    return np.array(couplings) * total_width / max(math.fsum(couplings), TINY_COUPLING)


def _component_positions(
    areas: Float[np.ndarray, " r"], poles: Complex[np.ndarray, " r"], count: int
) -> Float[np.ndarray, " count"]:
    """The frequencies of `count` components of equal area, made symmetric about zero.

    They are evenly spaced quantiles of the multiplet's area. Each line's area is spread evenly over
    an interval. That is wider for a line that is broader than the median one, since such a line may
    hide an unresolved splitting.
    """
    rates = -poles.real
    spreads = np.maximum(rates - np.median(rates), 0) + LEAST_SPREAD * rates
    edges = np.sort(np.c_[poles.imag - spreads, poles.imag + spreads].ravel())
    cumulative_area = np.r_[0, np.cumsum(areas)] / areas.sum()
    # The cumulative area rises between the two edges of a line, and is flat between lines.
    area_at_edges = np.repeat(cumulative_area, 2)[1:-1]
    positions = np.interp((np.arange(count) + 0.5) / count, area_at_edges, edges)
    return (positions - positions[::-1]) / 2
