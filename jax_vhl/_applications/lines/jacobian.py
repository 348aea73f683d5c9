"""Inner products of the model's derivatives: the pieces of Re(JᴴJ) and of Re(Jᴴ·residual).

The Jacobian J is never formed. With e = g·exp(pole·t), its columns are:

    a line's area                 e
    its pole's real part          area·t·e
    its pole's imaginary part     i·area·t·e
    the delay                     g·Σ area·pole·exp(pole·t)
    any other shared unknown      g·Σ area·exp(pole·t), times the derivative of log g

Re(Jᴴ·residual) is exact, so the fit converges to the true minimum. The Gram matrix Re(JᴴJ) treats
|g|² and the derivatives of log g as constant along each row of the folded record.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .fit import DELAY, UNKNOWNS_PER_LINE, LineFit

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Int


class LineJacobian:
    """The Jacobian of the model's signal at one fit.

    Args:
        fit: the point of linearisation.
        splines: the spline basis of log g, at each sample of the folded record.
        log_shape_derivatives: the derivative of log g by each shared unknown, averaged over each
            row. The delay's column is zero, since g does not depend on it.
    """

    def __init__(
        self,
        fit: LineFit,
        splines: Float[np.ndarray, "rows*columns q"],
        log_shape_derivatives: Complex[np.ndarray, "rows m"],
    ) -> None:
        rows, columns = fit.g.shape
        self._fit = fit
        self._splines = splines
        self._log_shape_derivatives = log_shape_derivatives
        # A sample's time is the sum of its row's time and its column's.
        self._row_times = fit.shared[DELAY] + columns * np.arange(rows)
        self._column_times = np.arange(columns)
        self._conjugate_rows = fit.row_factors.conj()
        self._conjugate_columns = fit.column_factors.conj()
        # The derivative of the sum of Lorentzians by the delay, which is also that by time.
        self._time_derivative = (fit.row_factors.T * (fit.areas * fit.poles)) @ fit.column_factors

    def residual_products(self) -> tuple[Float[np.ndarray, "r 3"], Float[np.ndarray, " m"]]:
        """Re(Jᴴ·residual): its entries for each line's unknowns, and those for the shared ones."""
        fit = self._fit
        # Every column of J has the factor g, so its conjugate is applied to the residual once.
        weighted = fit.residual * fit.g.conj()
        unit_weights = np.ones((len(weighted), 1))
        of_lines = self._products_with_lines(weighted, unit_weights, np.complex128)

        by_sample = (fit.lorentzians.conj() * weighted).ravel()
        of_phase = by_sample.imag.sum()
        of_delay = np.vdot(self._time_derivative, weighted).real
        of_splines = (np.stack([by_sample.real, by_sample.imag]) @ self._splines).ravel()
        return of_lines.reshape(fit.count, UNKNOWNS_PER_LINE), np.r_[of_phase, of_delay, of_splines]

    def gram_of_lines(
        self, first: Int[np.ndarray, " a"], second: Int[np.ndarray, " b"]
    ) -> Float[np.ndarray, "3*a 3*b"]:
        """The part of Re(JᴴJ) between the unknowns of two sets of lines, given by their indices.

        For two lines e₁ and e₂, every entry is one of the moments Σ tᵏ·conj(e₁)·e₂, with k = 0, 1
        or 2. Since t = row's time + column's time, the binomial theorem gives each of them from
        moments over the rows and moments over the columns.
        """
        fit = self._fit
        powers = np.arange(3)[:, None]
        over_rows = _weighted_products(
            self._conjugate_rows[first],
            fit.row_factors[second],
            fit.row_weights * self._row_times**powers,
        )
        over_columns = _weighted_products(
            self._conjugate_columns[first],
            fit.column_factors[second],
            self._column_times ** powers.astype(float),
        )
        moment_0 = over_rows[0] * over_columns[0]
        moment_1 = over_rows[1] * over_columns[0] + over_rows[0] * over_columns[1]
        moment_2 = (
            over_rows[2] * over_columns[0]
            + 2 * over_rows[1] * over_columns[1]
            + over_rows[0] * over_columns[2]
        )

        first_areas = fit.areas[first, None]
        second_areas = fit.areas[second]
        of_poles = moment_2 * (first_areas * second_areas)
        # Both the rows and the columns here are: area, pole's real part, pole's imaginary part.
        entries = [
            [moment_0.real, moment_1.real * second_areas, -moment_1.imag * second_areas],
            [moment_1.real * first_areas, of_poles.real, -of_poles.imag],
            [moment_1.imag * first_areas, of_poles.imag, of_poles.real],
        ]
        by_line = np.array(entries).transpose(2, 0, 3, 1)
        return by_line.reshape(UNKNOWNS_PER_LINE * len(first), UNKNOWNS_PER_LINE * len(second))

    def gram_of_lines_with_shared(self, dtype: type) -> Float[np.ndarray, "3*r m"]:
        """The part of Re(JᴴJ) between all lines' unknowns and the shared ones.

        Args:
            dtype: the complex type in which to sum over the columns, which is most of the work.
        """
        weights = self._fit.row_weights[:, None]
        gram = self._products_with_lines(
            self._fit.lorentzians, weights * self._log_shape_derivatives, dtype
        )
        gram[:, DELAY] = self._products_with_lines(self._time_derivative, weights, dtype)[:, 0]
        return gram

    def gram_of_shared(self) -> Float[np.ndarray, "m m"]:
        """The part of Re(JᴴJ) among the shared unknowns."""
        fit = self._fit
        weighted_derivatives = self._log_shape_derivatives.conj().T * fit.row_weights
        row_energies = (np.abs(fit.lorentzians) ** 2).sum(1)
        gram = ((weighted_derivatives * row_energies) @ self._log_shape_derivatives).real

        # The delay acts on the Lorentzians and not on g, so its row and column are still zero.
        row_products = (fit.lorentzians.conj() * self._time_derivative).sum(1)
        with_delay = (weighted_derivatives @ row_products).real
        gram[DELAY, :] = with_delay
        gram[:, DELAY] = with_delay
        gram[DELAY, DELAY] = fit.row_weights @ (np.abs(self._time_derivative) ** 2).sum(1)
        return gram

    def _products_with_lines(
        self, signal: Complex[np.ndarray, "rows columns"], weights: np.ndarray, dtype: type
    ) -> Float[np.ndarray, "3*r k"]:
        """The real inner products of every line's three derivatives, without g, with k signals.

        Args:
            signal: what the k signals have in common.
            weights: of shape (rows, k). Each column scales the rows of `signal` to give one signal.
            dtype: the complex type in which to sum over the columns.
        """
        # One matrix product sums over the columns, both without and with the column's time.
        timed_signal = signal * self._column_times
        stacked: np.ndarray = np.concatenate([signal, timed_signal], dtype=dtype)
        sums = self._conjugate_columns.astype(dtype, copy=False) @ stacked.T
        plain_sums, timed_sums = np.split(sums, 2, axis=1)

        # These are Σ conj(line)·signal and Σ t·conj(line)·signal over each row.
        moment_0 = plain_sums * self._conjugate_rows
        moment_1 = timed_sums * self._conjugate_rows + moment_0 * self._row_times

        of_area = moment_0 @ weights
        of_pole = moment_1 @ weights * self._fit.areas[:, None]
        products = np.stack([of_area.real, of_pole.real, of_pole.imag], axis=1)
        return products.reshape(UNKNOWNS_PER_LINE * self._fit.count, weights.shape[1])


def _weighted_products(
    left: Complex[np.ndarray, "a length"],
    right: Complex[np.ndarray, "b length"],
    weights: Float[np.ndarray, "k length"],
) -> Complex[np.ndarray, "k a b"]:
    """Σⱼ weights[k, j]·left[a, j]·right[b, j], as a single matrix product."""
    weighted = (left * weights[:, None]).reshape(-1, left.shape[1])
    return (weighted @ right.T).reshape(len(weights), len(left), len(right))
