"""The paper's f(M), and its gradient twice over: by autodiff and by formula."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.batching import entry_point
from .._core.checks import (
    Shape,
    as_array,
    block_shapes,
    check_choice,
    check_data,
    check_shape,
    complex_dtype,
)
from .._core.linalg import abs2, add_scaled, epsilon, inner, matmul, scale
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

# The factor on the balance term, as in the paper.
BALANCE = 1 / 16
# A lift of up to this number of entries is small enough to be formed. It holds n = 256 with s = 4.
# Chosen by judgement.
MOST_FORMED_ENTRIES = 2**17


def default_data_weight(rank: int, s: int, n: int) -> float:
    """A heavier data term removes the local minima of crowded problems, and slows roomy ones."""
    return 1 + 8 * rank * s / n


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


def _structure_by_difference(X: Array, grams: tuple[Array, Array]) -> Float[Array, ""]:
    """‖(I − HH†)(LRᴴ)‖² as tr(LᴴL·RᴴR) − ‖D·X‖², which needs no lift but cancels to eps·σ₁².

    Where rounding makes it negative, its value is raised to zero and its derivatives are kept.
    """
    counts = hankel_weights(X.shape[1:], X.real.dtype)
    difference = inner(*grams) - jnp.sum(counts[None] * abs2(X))
    return difference - lax.stop_gradient(jnp.minimum(difference, 0))


def is_small(factors: Factors) -> bool:
    """Whether the lift of these factors may be formed."""
    return factors.L[0].size * factors.V[0].size <= MOST_FORMED_ENTRIES


def _structure(factors: Factors, X: Array, grams: tuple[Array, Array]) -> Float[Array, ""]:
    """‖(I − HH†)(LRᴴ)‖², where X = H†(LRᴴ). A small lift is formed, so that nothing cancels."""
    if not is_small(factors):
        return _structure_by_difference(X, grams)
    rank, (n1, n2) = len(factors.L), block_shapes(factors.shape)
    product = matmul(factors.L.reshape(rank, -1).T, factors.V.reshape(rank, -1))
    rows, columns = (np.indices(sizes).reshape(len(sizes), -1) for sizes in (n1, n2))
    lift = X[:, *(rows[:, :, None] + columns[:, None])]
    return jnp.sum(abs2(product - lift.reshape(product.shape)))


def _total(
    problem: LiftedProblem,
    misfit: Array,
    structure: Array,
    grams: tuple[Array, Array],
    balance: float,
) -> Float[Array, ""]:
    data = jnp.sum(problem.weights * abs2(misfit))
    return (data + structure) / 2 + balance * jnp.sum(abs2(grams[0] - grams[1]))


def evaluate(
    factors: Factors, problem: LiftedProblem, balance: float = BALANCE, precise: bool = False
) -> tuple[Float[Array, ""], tuple[Array, Array]]:
    """f, with X and the misfit. Our own line searches need no `precise` f, which costs more."""
    X, grams = unlift(factors), factors.grams()
    misfit = measure(X, problem.basis) - problem.y
    structure = _structure(factors, X, grams) if precise else _structure_by_difference(X, grams)
    return _total(problem, misfit, structure, grams, balance), (X, misfit)


def rounding_error(factors: Factors, value: Float[Array, ""]) -> Float[Array, ""]:
    """About how far rounding can move a `precise` f that has this value."""
    energy = inner(*factors.grams())  # ‖LRᴴ‖²
    if is_small(factors):
        return epsilon(value) * (value + jnp.sqrt(energy * value))
    return epsilon(value) * (value + energy)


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
    value = _total(problem, misfit, _structure_by_difference(X, grams), grams, balance)
    return Point(factors, value, grad, X, misfit)


def _prepare(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | str | None
) -> tuple[Factors, LiftedProblem]:
    y, B, _ = check_data(y, B)
    M = as_array(M, "M")
    dtype = complex_dtype(M, y, B)
    factors = to_factors(M.astype(dtype), y.shape, B.shape[-1])
    if isinstance(weights, str):
        check_choice(weights, "weights", ("hankel", "uniform"))
        factor = default_data_weight(M.shape[1], B.shape[-1], y.size)
        weights = factor * hankel_weights(y.shape) if weights == "hankel" else None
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
    return factors, problem


@entry_point
def objective(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | str | None = None
) -> Float[Array, ""]:
    """f(M) = ½Σ w·|y − AH†(LRᴴ)|² + ½‖(I − HH†)(LRᴴ)‖² + ‖LᴴL − RᴴR‖²/16, for M = [L; R].

    It is never negative. Up to 131,072 entries in the lift, it is accurate even near zero. Beyond
    that, its error is about eps·‖LRᴴ‖².

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        weights: the real weight w of each sample, with y's shape. None or "uniform" means
            w = 1, as the paper prints it. "hankel" means `PGD`'s default weights, which are
            (1 + 8·r·s/n)·`hankel_weights(n)`, and under which f is far easier to minimise.
    """
    return evaluate(*_prepare(M, y, B, weights), precise=True)[0]


@entry_point
def penalties(M: ArrayLike, n: int | Shape) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The terms of f that do not depend on the data, on which to build an objective of your own.

    Add them to any data term in X = `operators.unlift(M, n)`. It jits, vmaps and differentiates.

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        n: the number of samples, or (n_a, n_b) in 2-D.

    Returns:
        The structure term ½‖(I − HH†)(LRᴴ)‖², which is zero if LRᴴ is a Hankel lift, and the
        balance term ‖LᴴL − RᴴR‖²/16.
    """
    M, shape = as_array(M, "M"), check_shape(n)
    n1, n2 = map(math.prod, block_shapes(shape))
    s = max((len(M) - n2) // n1, 1) if M.ndim else 1
    factors = to_factors(M.astype(complex_dtype(M)), shape, s)
    grams = factors.grams()
    structure = _structure(factors, unlift(factors), grams)
    return structure / 2, BALANCE * jnp.sum(abs2(grams[0] - grams[1]))


@entry_point
def gradient(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | str | None = None
) -> Complex[Array, "rows r"]:
    """The paper's ∇f = 2·∂f/∂M̄ by autodiff: the conjugate of `jax.grad(objective)`.

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        weights: the real weight w of each sample, with y's shape. None or "uniform" means
            w = 1, as the paper prints it. "hankel" means `PGD`'s default weights, which are
            (1 + 8·r·s/n)·`hankel_weights(n)`, and under which f is far easier to minimise.
    """
    return to_matrix(autodiff_point(*_prepare(M, y, B, weights)).grad)


@entry_point
def closed_form_gradient(
    M: ArrayLike, y: ArrayLike, B: ArrayLike, weights: ArrayLike | str | None = None
) -> Complex[Array, "rows r"]:
    """The paper's ∇f by its formula, with no autodiff.

    Args:
        M: the factors L and R, stacked as [L; R], of shape (s·n1 + n2, r).
        y: the samples, of shape (n,), or (n_a, n_b) in 2-D.
        B: the basis, with y's shape and a last axis of length s.
        weights: the real weight w of each sample, with y's shape. None or "uniform" means
            w = 1, as the paper prints it. "hankel" means `PGD`'s default weights, which are
            (1 + 8·r·s/n)·`hankel_weights(n)`, and under which f is far easier to minimise.
    """
    return to_matrix(closed_form_point(*_prepare(M, y, B, weights)).grad)
