"""First-order splitting patterns: area·exp(pole·t)·Π (cos Jt/2 + i·roof·sin Jt/2)^spins."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..equations import Equations
from ..fitting import refine

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Int

NAMES = {1: "d", 2: "t", 3: "q", 4: "quint", 5: "sext", 6: "sept"}
MOST_SPINS, MOST_COUPLINGS = 6, 4
# The sides of a first-order doublet differ by J over the distance to its partner, at most this.
MOST_ROOF = 0.2
# Couplings within this share of each other are also tried as one.
ALIKE = 0.3


@dataclasses.dataclass(frozen=True)
class Pattern:
    spins: Int[np.ndarray, " k"]
    unknowns: Float[np.ndarray, " u"]  # the area, the pole's two parts, the couplings, their roofs
    signal: Complex[np.ndarray, " m"]
    cost: float
    reach: float = 0.0  # half the width that its lines show

    @property
    def count(self) -> int:
        return len(self.spins)

    @property
    def couplings(self) -> Float[np.ndarray, " k"]:
        """In radians a sample."""
        return np.abs(self.unknowns[3 : 3 + self.count])

    @property
    def name(self) -> str:
        return "".join(NAMES[k] for k in self.spins[np.argsort(-self.couplings)]) or "s"

    def keeping(self, kept: Bool[np.ndarray, " k"]) -> "Pattern":
        """With some of its couplings, and the same signal and cost."""
        unknowns = self.unknowns[np.r_[np.ones(3, bool), kept, kept]]
        return dataclasses.replace(self, spins=self.spins[kept], unknowns=unknowns)


class Splitting:
    """Fits patterns to one group's signal, which is about frequency zero, under `weights`."""

    def __init__(self, signal: np.ndarray, times: np.ndarray, weights: np.ndarray) -> None:
        self.signal, self.times, self.weights = signal, times, weights

    def _parts(self, spins: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, ...]:
        couplings, roofs = unknowns[3:].reshape(2, -1, 1)
        cosine, sine = np.cos(couplings * self.times / 2), np.sin(couplings * self.times / 2)
        factors = cosine + 1j * roofs * sine + 1e-30
        unit = self.weights * np.exp(complex(*unknowns[1:3]) * self.times)
        return unit * (factors ** spins[:, None]).prod(0), factors, cosine, sine, roofs

    def evaluate(self, spins: np.ndarray, unknowns: np.ndarray) -> Pattern:
        signal = unknowns[0] * self._parts(spins, unknowns)[0]
        return Pattern(spins, unknowns, signal, float(np.linalg.norm(self.signal - signal) ** 2))

    def equations(self, fit: Pattern) -> Equations:
        unit, factors, cosine, sine, roofs = self._parts(fit.spins, fit.unknowns)
        rest, sloped = fit.signal * fit.spins[:, None] / factors, fit.signal * self.times
        by_coupling = rest * (1j * roofs * cosine - sine) * self.times / 2
        rows = np.vstack([unit, sloped, 1j * sloped, by_coupling, 1j * rest * sine]).view(float)
        descent, roofs = rows @ (self.signal - fit.signal).view(float), roofs[:, 0]
        is_free, last = np.ones(len(rows), bool), slice(3 + fit.count, None)
        is_free[last] = (np.abs(roofs) < MOST_ROOF) | (descent[last] * roofs < 0)
        return Equations(descent, is_free, np.arange(len(rows)), rows @ rows.T)

    def penalty(self, fit: Pattern, about: Pattern) -> float:
        return 0.0

    def moved(self, fit: Pattern, step: np.ndarray) -> Pattern:
        unknowns = fit.unknowns + step
        unknowns[1] = min(unknowns[1], 1 / self.times[-1])
        unknowns[3 + fit.count :] = np.clip(unknowns[3 + fit.count :], -MOST_ROOF, MOST_ROOF)
        return self.evaluate(fit.spins, unknowns)

    def fitted(
        self, spins: np.ndarray, couplings: np.ndarray, area: float, pole: complex
    ) -> Pattern:
        start = self.evaluate(spins, np.r_[area, pole.real, pole.imag, couplings, 0 * couplings])
        return refine(self, start, 20, 1e-2)

    def candidates(self, areas: np.ndarray, poles: np.ndarray) -> Iterator[Pattern]:
        """For each number of spins, with the couplings apart and then with like ones as one."""
        area, rate = areas.sum(), np.average(poles.real, weights=areas**2)
        pole = rate + 1j * np.average(poles.imag, weights=np.abs(areas))
        yield self.fitted(np.zeros(0, int), np.zeros(0), area, pole)
        for count in range(1, min(len(areas) + 1, MOST_SPINS) + 1):
            couplings = first_couplings(np.abs(areas), poles, count)
            fit = self.fitted(np.ones(count, int), couplings, area, pole)
            for _ in range(count):
                if fit.count <= MOST_COUPLINGS:
                    yield fit
                order = np.argsort(fit.couplings)
                spins, couplings = fit.spins[order], fit.couplings[order]
                gaps = np.diff(couplings) / (couplings[1:] - rate)
                if not (gaps < ALIKE).any():
                    break
                k = int(gaps.argmin())
                couplings[k] = np.average(couplings[k : k + 2], weights=spins[k : k + 2])
                spins[k] += spins[k + 1]
                fit = self.fitted(np.delete(spins, k + 1), np.delete(couplings, k + 1), area, pole)


def first_couplings(
    areas: np.ndarray, poles: np.ndarray, spins: int
) -> Float[np.ndarray, " spins"]:
    """Of 2^spins equal parts of the area, the first that no sum of couplings reaches is next.

    The rule is that of Hoye and Zhao, J. Org. Chem. 67 (2002) 4014.
    """
    parts, total = 2**spins, np.r_[0, np.cumsum(areas)] / areas.sum()
    # A line that is wider than the rest may hide a splitting, so its parts are spread.
    extra = np.maximum(np.median(poles.real) - poles.real, 0) - 0.2 * poles.real
    ends = np.sort(np.c_[poles.imag - extra, poles.imag + extra].ravel())
    places = np.interp((np.arange(parts) + 0.5) / parts, np.repeat(total, 2)[1:-1], ends)
    places = (places - places[::-1]) / 2
    left, sums, couplings = list(places[1:] - places[0]), [0.0], []
    for _ in range(spins):
        couplings.append(left[0])
        for value in (new := [each + left[0] for each in sums]):
            left.pop(int(np.abs(np.array(left) - value).argmin()))
        sums += new
    return np.array(couplings) * 2 * places[-1] / max(math.fsum(couplings), 1e-300)
