"""The measurement A and its adjoint, and the change of units that makes BᴴB a multiple of I."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

from .._core.checks import complex_dtype
from .._core.lapack import solve_triangular
from .._core.linalg import abs2, epsilon, mix, norm, scale, sum_over
from .._core.results import Result, first_that_holds


def measure(
    X: Complex[Array, "s *grid"], basis: Complex[Array, "s *grid"]
) -> Complex[Array, "*grid"]:
    """A(X), with the basis functions along the first axis."""
    return sum_over(X * basis)


def measure_adjoint(
    y: Complex[Array, "*grid"], basis: Complex[Array, "s *grid"]
) -> Complex[Array, "s *grid"]:
    return basis.conj() * y[None]


class Whitened(NamedTuple):
    """A problem in working units: ‖y‖ = 1, an orthonormal basis, zeros at missing samples."""

    y: Complex[Array, "*grid"]
    basis: Complex[Array, "s *grid"]
    to_user: Complex[Array, "s s"]  # B·to_user is the working basis
    from_user: Complex[Array, "s s"]
    y_norm: Float[Array, ""]
    observed: Int[Array, ""]
    result: Result

    def freedom(self, rank: int) -> Float[Array, ""]:
        """The observed samples less the unknowns, both counted in complex numbers."""
        unknowns = rank * (len(self.basis) + self.y.ndim / 2)
        return (self.observed - unknowns).astype(self.y_norm.dtype)

    def user_units(self, X: Complex[Array, "s ..."]) -> Complex[Array, "s ..."]:
        return mix(X, self.to_user.T * self.y_norm)

    def working_units(self, X: Complex[Array, "s ..."]) -> Complex[Array, "s ..."]:
        return mix(X, self.from_user.T / self.y_norm)


def peak(z: Array, axis: int | None = None) -> Array:
    """The largest part in size. Dividing by it first keeps squares from overflowing."""
    return lax.stop_gradient(jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag)).max(axis))


def orthonormalise(
    rows: Complex[Array, "s n"],
) -> tuple[Complex[Array, "s n"], Complex[Array, "s s"], Complex[Array, "s s"], Bool[Array, ""]]:
    """Qᵀ, R and R⁻¹ with rowsᵀ = Q·R, and whether the rows are independent."""
    Q, R = jnp.linalg.qr(rows.T)
    # Householder QR is blind to the scale of each column, so judge the rank without it too.
    column_peaks = peak(R, 0)[None]
    column_peaks = jnp.where(column_peaks > 0, column_peaks, 1)
    identity = jnp.eye(len(R), dtype=R.dtype)
    scaled_inverse = solve_triangular(R / column_peaks, identity, lower=False)
    independent = jnp.sum(abs2(scaled_inverse)) < (100 * epsilon(R)) ** -2
    return Q.T, R, scaled_inverse / column_peaks.T, independent


def whiten(
    y: Shaped[Array, "*grid"],
    B: Shaped[Array, "*grid s"],
    mask: Bool[Array, "*grid"] | None = None,
    orthogonalise: bool = True,
) -> Whitened:
    """Change to working units, and report in `result` any input that cannot be solved.

    Without `orthogonalise` the basis is only divided by √n, as if BᴴB were n·I already.
    """
    dtype, shape, s = complex_dtype(y, B), y.shape, B.shape[-1]
    y, basis = y.astype(dtype), B.astype(dtype).reshape(-1, s).T
    observed = jnp.asarray(y.size, jnp.int32)
    if mask is not None:
        y, basis = jnp.where(mask, y, 0), jnp.where(mask.reshape(1, -1), basis, 0)
        observed = mask.sum(dtype=jnp.int32)

    y_peak = peak(y)
    y = scale(y, 1 / jnp.where(y_peak > 0, y_peak, 1))
    y_length = norm(y)
    y = scale(y, 1 / jnp.where(y_peak > 0, y_length, 1))

    finite_basis = jnp.isfinite(basis).all()
    Q, R, R_inverse, independent = orthonormalise(basis)
    if orthogonalise:
        basis, to_user, from_user = Q, R_inverse, R
    else:
        root, identity = y.size**0.5, jnp.eye(s, dtype=dtype)
        basis, to_user, from_user = basis / root, identity / root, identity * root

    result = first_that_holds(
        (~(jnp.isfinite(y_length * y_peak) & finite_basis), Result.nonfinite_input),
        (y_peak == 0, Result.zero_data),
        (~independent, Result.rank_deficient_basis),
        otherwise=Result.converged,
    )
    basis = basis.reshape(s, *shape)
    return Whitened(y, basis, to_user, from_user, y_peak * y_length, observed, result)
