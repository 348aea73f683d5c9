"""A few damped exponentials with phases of their own, for signals that are not lines.

A suppressed solvent's residue, for one, does not share the phase of the spectrum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..equations import Equations
from .fit import exponential_table

if TYPE_CHECKING:
    from jaxtyping import Complex, Float

# Added to the diagonal of the exponentials' Gram matrix, as a fraction of it. It keeps two close
# poles from growing large while they cancel each other. Chosen by judgement.
RIDGE = 1e-6


@dataclass(frozen=True)
class Exponentials:
    """A sum of amplitude·exp(pole·j) over the samples j, and what it leaves of a signal."""

    poles: Complex[np.ndarray, " k"]
    amplitudes: Complex[np.ndarray, " k"]
    table: Complex[np.ndarray, "k n"]
    residual: Complex[np.ndarray, " n"]
    cost: float

    @property
    def count(self) -> int:
        return len(self.poles)

    @property
    def signal(self) -> Complex[np.ndarray, " n"]:
        return self.amplitudes @ self.table


class ExponentialModel:
    """A signal and the bounds on its poles, as `fitting.refine` needs them.

    The amplitudes are eliminated by linear least squares, which is variable projection. The
    unknowns are the real parts of the poles, and then their imaginary parts.

    Args:
        signal: the samples.
        band: the lowest and the highest frequency of a pole, in radians per sample.
        fastest_rate: the fastest decay, in nepers per sample.
    """

    def __init__(
        self, signal: Complex[np.ndarray, " n"], band: tuple[float, float], fastest_rate: float
    ) -> None:
        self.signal = signal
        self.band = band
        self.fastest_rate = fastest_rate

    def evaluate(self, poles: Complex[np.ndarray, " k"]) -> Exponentials:
        """The best amplitudes for these poles, once they are moved within the bounds."""
        poles = np.clip(poles.real, -self.fastest_rate, 0) + 1j * np.clip(poles.imag, *self.band)
        table = exponential_table(poles, first=0, step=1, count=len(self.signal))
        amplitudes = np.linalg.solve(_gram(table), table.conj() @ self.signal)
        residual = self.signal - amplitudes @ table
        cost = float(np.vdot(residual, residual).real)
        return Exponentials(poles, amplitudes, table, residual, cost)

    def penalty(self, fit: Exponentials, about: Exponentials) -> float:
        return 0.0

    def moved(self, fit: Exponentials, step: Float[np.ndarray, " unknowns"]) -> Exponentials:
        real, imaginary = step.reshape(2, -1)
        return self.evaluate(fit.poles + real + 1j * imaginary)

    def equations(self, fit: Exponentials) -> Equations:
        """The Gauss–Newton equations, with the amplitudes' directions projected out."""
        derivatives = fit.amplitudes[:, None] * fit.table * np.arange(len(self.signal))
        coupling = fit.table.conj() @ derivatives.T
        absorbed = coupling.conj().T @ np.linalg.solve(_gram(fit.table), coupling)
        gram = derivatives.conj() @ derivatives.T - absorbed
        descent = derivatives.conj() @ fit.residual
        return Equations(
            descent=np.r_[descent.real, descent.imag],
            is_free=np.ones(2 * fit.count, bool),
            border=np.arange(2 * fit.count),
            corner=np.block([[gram.real, -gram.imag], [gram.imag, gram.real]]),
        )


def _gram(table: Complex[np.ndarray, "k n"]) -> Complex[np.ndarray, "k k"]:
    gram = table.conj() @ table.T
    return gram + RIDGE * np.diag(gram.diagonal())
