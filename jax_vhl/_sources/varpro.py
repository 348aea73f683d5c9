"""Variable projection: least squares for the coefficients, Newton steps for the locations.

Derivatives are taken in bins, theta·n, where every parameter has about the same curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Complex, Float

from .._core.checks import Shape
from .._core.linalg import abs2, cholesky, epsilon, matmul, tiny
from .._core.transforms import select
from .._operators.exponentials import exponential_tables, moment_index, moments, synthesise
from .samples import Samples

# A source may grow by e^20 over the record, or die within two samples.
LEAST_DECAY_IN_BINS = -20.0
MOST_DECAY_PER_SAMPLE = 4.0


class Fit(NamedTuple):
    """The best coefficients at `theta`, and the local model of the cost around it."""

    theta: Float[Array, "r p"]
    coefficients: Complex[Array, "r s"]  # d·h in the working basis
    cost: Float[Array, ""]  # ‖residual‖² + ridge·‖coefficients‖²
    descent: Float[Array, " rp"]  # −½∇cost
    curvature: Float[Array, "2 rp rp"]  # half the Hessian: Gauss and Newton's, then the true one
    sensitivity: Float[Array, " rp"]  # the first's diagonal, were the coefficients known
    gram_root: Complex[Array, "rs rs"]  # Cholesky factor of the atoms' Gram matrix


def empty_fit(slots: int, s: int, p: int, dtype: np.dtype) -> Fit:
    real = np.finfo(dtype).dtype
    return Fit._make(
        (
            np.zeros((slots, p), real),
            np.zeros((slots, s), dtype),
            np.full((), np.inf, real),
            np.zeros(slots * p, real),
            np.zeros((2, slots * p, slots * p), real),
            np.zeros(slots * p, real),
            np.zeros((slots * s, slots * s), dtype),
        )
    )


def bins_per_unit(theta: Array, shape: Shape) -> Float[np.ndarray, "1 p"]:
    return np.resize(np.array(shape, theta.dtype), (1, theta.shape[1]))


def line_width(theta: Array, shape: Shape) -> Float[Array, "r p"]:
    """The change of each parameter, in bins, that matters: about 1 in τ if undamped."""
    dims = len(shape)
    if theta.shape[1] == dims:
        return jnp.ones_like(theta)
    width = 1 + jnp.abs(theta * bins_per_unit(theta, shape))[:, dims:] / 4
    return jnp.concatenate([width, 4 * width], 1)


def within_bounds(theta: Array, shape: Shape) -> Array:
    dims = len(shape)
    if theta.shape[1] == dims:
        return theta
    is_decay = (np.arange(2 * dims) >= dims)[None]
    least = LEAST_DECAY_IN_BINS / dims / bins_per_unit(theta, shape)
    return jnp.where(is_decay, jnp.clip(theta, least, MOST_DECAY_PER_SAMPLE), theta)


def residual_of(samples: Samples, coefficients: Array, tables: Array) -> Float[Array, "2 a b"]:
    """y minus the model, folded, as real and imaginary parts."""
    X = synthesise(coefficients, tables, samples.folding)
    return samples.y_parts - (samples.measurement * X[None]).sum(1)


def back_project(samples: Samples, residual: Float[Array, "2 a b"]) -> Float[Array, "2s a b"]:
    """A*, on real and imaginary parts."""
    return samples.measurement[0] * residual[:1] + samples.measurement[1] * residual[1:]


def _atom_moments(
    samples: Samples, tables: Array, damped: bool
) -> Complex[Array, "moment r s r s"]:
    """The weighted inner products of all atoms, basis[l]·a_k, from the pairs k ≤ k' alone."""
    r, s = len(tables), len(samples.data.basis)
    first, second = np.triu_indices(r)
    # Undamped, every source's product with itself is the same.
    needed = damped | (first != second) | (first == 0)
    first, second = first[needed], second[needed]
    packed = moments(samples.products, tables[first].conj() * tables[second], samples.folding)
    pair = np.zeros((r, r), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    packed = packed[:, pair].reshape(-1, r, r, s, s)
    packed = jnp.where(np.tri(r, dtype=bool).T[None, :, :, None, None], packed, packed.conj())
    unpacked = (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed.swapaxes(3, 4)
    return unpacked.transpose(0, 1, 3, 2, 4)


def evaluate(
    samples: Samples,
    theta: Float[Array, "r p"],
    guess: Complex[Array, "r s"],
    active: Bool[Array, " r"] | None = None,
    ridge: Array | float = 0.0,
    tables: Complex[Array, "r table"] | None = None,
) -> Fit:
    """Fit the coefficients of the active sources at `theta`.

    It solves for the correction to `guess`. So the normal equations lose accuracy only in that
    correction, and the cost does not cancel against ‖y‖².
    """
    (r, p), s, folding = theta.shape, guess.shape[1], samples.folding
    tables = exponential_tables(theta, folding) if tables is None else tables
    active = jnp.ones(r, bool) if active is None else active
    guess = jnp.where(active[:, None], guess, 0)
    atoms = _atom_moments(samples, tables, p > len(folding.shape))
    atoms = jnp.where((active[:, None] & active[None])[None, :, None, :, None], atoms, 0)
    residual = residual_of(samples, guess, tables)
    pulls = moments(back_project(samples, residual), tables.conj(), folding)
    pulls = jnp.where(active[None, :, None], pulls[..., :s] + 1j * pulls[..., s:], 0)

    G = atoms[0].reshape(r * s, r * s)
    jitter = (8 + r * s / 2) * epsilon(G) * G.real + tiny(G) ** 0.5
    root = cholesky(G + jnp.where(np.eye(r * s, dtype=bool), ridge + jitter, 0))
    rhs = (pulls[0] - ridge * guess).reshape(-1)
    correction = cho_solve((root, True), rhs)
    coefficients = guess + correction.reshape(r, s)
    cost = (
        jnp.sum(residual**2)
        + (ridge * abs2(guess).reshape(-1) - (correction.conj() * rhs).real).sum()
    )
    pulls = pulls - matmul(atoms.reshape(-1, r * s), correction).reshape(pulls.shape)

    # A parameter's derivative of an exponential is rate·u times that exponential.
    dims = len(folding.shape)
    axis = np.arange(p) % dims
    rate = np.where(np.arange(p) < dims, -2j * np.pi, -1).astype(G.dtype)
    first, second = moment_index(dims)
    first, second = first[axis], second[np.ix_(axis, axis)]
    with_signals = (atoms * coefficients[None, None, None]).sum(-1)
    among_signals = (with_signals * coefficients.conj()[None, :, :, None]).sum(2)
    signal_pulls = (pulls * coefficients.conj()[None]).sum(-1)

    def take(array: Array, index: np.ndarray) -> Array:
        return jnp.stack([array[i] for i in index.flat]).reshape(index.shape + array.shape[1:])

    descent = (rate.conj()[:, None] * take(signal_pulls, first)).real.T.reshape(-1)
    # The true Hessian adds the residual's terms, which join each source to itself alone.
    own = np.stack([np.zeros((r, r)), np.eye(r)]).astype(theta.dtype)
    cross = (rate[:, None, None, None] * take(with_signals, first))[None]
    cross = (
        cross
        - (rate.conj()[:, None, None] * take(pulls, first))[None, ..., None] * own[:, None, :, None]
    )
    cross = solve_triangular(root, cross.transpose(2, 3, 0, 4, 1).reshape(r * s, -1), lower=True)
    cross = cross.reshape(r * s, 2, r * p)
    direct = (np.outer(rate.conj(), rate)[..., None, None] * take(among_signals, second)).real
    bending = (np.outer(rate, rate).conj()[..., None] * take(signal_pulls, second)).real
    direct = direct[None] - bending[None, ..., None] * own[:, None, None]
    direct = direct.transpose(0, 3, 1, 4, 2).reshape(2, r * p, r * p)
    curvature = direct - (cross.conj()[..., None] * cross[:, :, None]).real.sum(0)
    cost = jnp.where(jnp.isnan(cost), jnp.inf, jnp.abs(cost))
    return Fit(theta, coefficients, cost, descent, curvature, jnp.diagonal(direct[0]), root)


def regularised(fit: Fit, damping: Array | float = 0.0) -> Float[Array, "2 rp rp"]:
    """The two curvatures, made safe to factor where a parameter has no effect."""
    shift = damping * jnp.abs(jnp.diagonal(fit.curvature[0]))
    shift = shift + 16 * epsilon(shift) * fit.sensitivity + tiny(shift) ** 0.5
    return fit.curvature + jnp.where(np.eye(len(shift), dtype=bool), shift[None], 0)[None]


def _propose(samples: Samples, fit: Fit, damping: Array) -> tuple[Array, Array]:
    """The next theta, and the decrease of the cost that the local model promises."""
    shape = samples.data.y.shape
    rhs = jnp.broadcast_to(fit.descent[None, :, None], (2, len(fit.descent), 1))
    steps = cho_solve((cholesky(regularised(fit, damping)), True), rhs)[..., 0]
    gains = (steps * fit.descent[None]).sum(1)
    # Gauss–Newton is safer far out; where the residual stays large it converges only linearly.
    newton = (gains[0] < 0.05 * fit.cost) & (gains[1] < 4 * gains[0])
    step = jnp.where(newton, steps[1], steps[0]).reshape(fit.theta.shape)
    limit = 0.5 * line_width(fit.theta, shape)
    theta = fit.theta + jnp.clip(step, -limit, limit) / bins_per_unit(fit.theta, shape)
    return within_bounds(theta, shape), gains[0]


def refine(
    samples: Samples,
    start: Fit,
    active: Bool[Array, " r"],
    ridge: Array,
    tolerance: Array,
    max_steps: Array,
    to_beat: Array,
) -> tuple[Fit, Bool[Array, ""]]:
    """Levenberg–Marquardt from `start`'s theta, until a step promises under tolerance·cost.

    Also say whether it got there. A fit that has no prospect of a cost below `to_beat` is dropped
    early.
    """
    eps = epsilon(start.cost)

    def with_tables(theta: Array) -> tuple[Array, Array]:
        # Carried by the loop, or XLA would take the sines and cosines again in every consumer.
        return theta, exponential_tables(theta, samples.folding)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, fit, (theta, tables), damping, _ = carry
        trial = evaluate(samples, theta, fit.coefficients, active, ridge, tables)
        # Near the minimum the cost is flat to rounding, while the gradient still shows the way.
        noise = 8 * eps * jnp.sqrt(fit.cost) + 64 * eps * fit.cost
        better = (trial.cost <= fit.cost + noise) | (steps == 0)
        fit = select(better, trial, fit)
        damping = jnp.where(better, jnp.where(damping > 1e-6, damping / 5, 0), 8 * damping + 1e-2)
        theta, gain = _propose(samples, fit, damping)
        done = (gain <= tolerance * fit.cost + samples.rounding**2) | ~jnp.isfinite(fit.cost)
        done |= (gain < 0.01 * fit.cost) & (fit.cost - 30 * gain > to_beat)
        return (
            steps + 1,
            fit,
            with_tables(jnp.where(jnp.isnan(theta), fit.theta, theta)),
            damping,
            done,
        )

    _, fit, _, _, done = lax.while_loop(
        lambda carry: ~carry[4] & (carry[0] <= max_steps),
        step,
        (
            jnp.int32(0),
            start,
            with_tables(start.theta),
            jnp.zeros_like(start.cost),
            jnp.array(False),
        ),
    )
    return fit, done
