"""The paper's f(M), and its gradient twice over: by autodiff and by formula."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.batching import entry_point
from .._core.checks import as_array, check_data, complex_dtype
from .._core.linalg import abs2, add_scaled, inner, scale
from .._core.transforms import value_and_wirtinger_grad
from .._operators.fourier import fft
from .._operators.lift import (
    Factors,
    average_antidiagonals,
    convolve,
    hankel_weights,
    lift_adjoint_times_L,
    lift_times_R,
    to_factors,
    to_matrix,
    unlift,
)
from .._operators.measurement import measure, measure_adjoint

BALANCE = 1 / 16


class LiftedProblem(NamedTuple):
    y: Complex[Array, "*grid"]
    basis: Complex[Array, "s *grid"]
    weights: Float[Array, "*grid"]

    @property
    def counts(self) -> Float[Array, "*grid"]:
        return hankel_weights(self.y.shape, self.weights.dtype)


class Point(NamedTuple):
    """What is known about one iterate."""

    factors: Factors
    value: Float[Array, ""]
    grad: Factors
    X: Complex[Array, "s *grid"]
    misfit: Complex[Array, "*grid"]  # A(X) − y


def value_from(
    problem: LiftedProblem, X: Array, misfit: Array, grams: tuple[Array, Array], balance: float
) -> Float[Array, ""]:
    """f, using ‖(I − HH†)(LRᴴ)‖² = tr(LᴴL·RᴴR) − ‖D·X‖². It cancels to about eps·σ₁²."""
    gram_L, gram_R = grams
    data = jnp.sum(problem.weights * abs2(misfit))
    structure = inner(gram_L, gram_R) - jnp.sum(problem.counts[None] * abs2(X))
    return (data + structure) / 2 + balance * jnp.sum(abs2(gram_L - gram_R))


def evaluate(
    factors: Factors, problem: LiftedProblem, balance: float = BALANCE
) -> tuple[Float[Array, ""], tuple[Array, Array]]:
    X = unlift(factors)
    misfit = measure(X, problem.basis) - problem.y
    return value_from(problem, X, misfit, factors.grams(), balance), (X, misfit)


def autodiff_point(factors: Factors, problem: LiftedProblem, balance: float = BALANCE) -> Point:
    (value, (X, misfit)), grad = value_and_wirtinger_grad(evaluate)(factors, problem, balance)
    return Point(factors, value, grad, X, misfit)


def closed_form_point(factors: Factors, problem: LiftedProblem, balance: float = BALANCE) -> Point:
    spectra = factors.spectra()
    X = average_antidiagonals(convolve(*spectra), factors.shape)
    return point_from_parts(factors, spectra, X, factors.grams(), problem, balance)


def point_from_parts(
    factors: Factors,
    spectra: Factors,
    X: Complex[Array, "s *grid"],
    grams: tuple[Array, Array],
    problem: LiftedProblem,
    balance: float,
) -> Point:
    """∇_L = H(W)·R + L·RᴴR + balance term, with W = D⁻²A*(w·misfit) − X; ∇_R mirrors it."""
    gram_L, gram_R = grams
    misfit = measure(X, problem.basis) - problem.y
    W = measure_adjoint(scale(misfit, problem.weights / problem.counts), problem.basis) - X
    W_spectrum = fft(W, spectra.V.shape[1:])
    through_lift = Factors(
        lift_times_R(W_spectrum, spectra.V, factors.shape),
        lift_adjoint_times_L(W_spectrum, spectra.L, factors.shape),
    )
    imbalance = 4 * balance * (gram_L - gram_R)
    grad = add_scaled(through_lift, 1.0, factors.times(gram_R + imbalance, gram_L - imbalance))
    return Point(factors, value_from(problem, X, misfit, grams, balance), grad, X, misfit)


def _prepare(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | None
) -> tuple[Factors, LiftedProblem]:
    y, B, _ = check_data(y, B)
    M = as_array(M, "M")
    dtype = complex_dtype(M, y, B)
    weights = jnp.ones(y.shape) if weights is None else as_array(weights, "weights")
    if weights.shape != y.shape or jnp.iscomplexobj(weights):
        raise ValueError(
            f"weights must be real with y's shape {y.shape}, not {weights.dtype} {weights.shape}."
        )
    problem = LiftedProblem(
        y.astype(dtype),
        jnp.moveaxis(B, -1, 0).astype(dtype),
        weights.astype(jnp.finfo(dtype).dtype),
    )
    return to_factors(M.astype(dtype), y.shape, B.shape[-1]), problem


@entry_point
def objective(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | None = None
) -> Float[Array, ""]:
    """f(M) = ½Σ w·|y − AH†(LRᴴ)|² + ½‖(I − HH†)(LRᴴ)‖² + ‖LᴴL − RᴴR‖²/16, for M = [L; R].

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        weights: the real weight w of each sample, with y's shape. None means w = 1, which is the
            objective as the paper prints it.
    """
    return evaluate(*_prepare(M, y, B, weights))[0]


@entry_point
def gradient(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | None = None
) -> Complex[Array, "rows r"]:
    """The paper's ∇f = 2·∂f/∂M̄ by autodiff: the conjugate of `jax.grad(objective)`.

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        weights: the real weight w of each sample, with y's shape. None means w = 1, which is the
            objective as the paper prints it.
    """
    return to_matrix(autodiff_point(*_prepare(M, y, B, weights)).grad)


@entry_point
def closed_form_gradient(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | None = None
) -> Complex[Array, "rows r"]:
    """The paper's ∇f by its formula, with no autodiff.

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        weights: the real weight w of each sample, with y's shape. None means w = 1, which is the
            objective as the paper prints it.
    """
    return to_matrix(closed_form_point(*_prepare(M, y, B, weights)).grad)
