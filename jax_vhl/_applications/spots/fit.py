"""The likelihood of a frame, maximised over all its spots and its background together.

Spots fill the first slots, and every pass over them runs in chunks, as many as they need. So one
compiled program serves any density, at a cost that follows the area and the number of spots.
Images have a margin of zero weight, in which a window never leaves them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.linalg import conjugate_gradients, einsum, matmul
from .shapes import SpotShape

CHUNK = 32
# The background is a cubic spline with knots about this many pixels apart.
KNOT_SPACING = 24
# A spot is still fitted this many pixels outside the frame.
OUTSIDE = 2
# Each step is solved to this relative residual, in so many iterations at most.
STEP_TOLERANCE, MOST_ITERATIONS, DAMPING = 0.4, 5, 0.003
# A step moves a spot by at most so many pixels, and its shape by this share of the range.
LONGEST_MOVE, LARGEST_CHANGE = 0.5, 0.12


class Frame(NamedTuple):
    """A pixel's variance is `dark + slope·light`, and at least `least`."""

    shape: SpotShape
    values: Float[Array, "a b"]
    usable: Float[Array, "a b"]  # 1 or 0
    dark: Float[Array, "#a #b"]
    slope: Float[Array, ""]
    least: Float[Array, ""]
    typical: Float[Array, " q"]  # the mean and the spread of a normal prior on each spot's shape
    spread: Float[Array, " q"]
    shape_error: Float[Array, ""]  # the share of a spot by which its shape may be wrong

    @property
    def margin(self) -> int:
        return self.shape.side // 2 + OUTSIDE + 1

    def variance(self, light: Array) -> Float[Array, "a b"]:
        return jnp.maximum(self.dark + self.slope * light, self.least)

    def splines(self) -> list[np.ndarray]:
        return [_splines(n - 2 * self.margin, self.margin) for n in self.values.shape]

    def expand(self, coefficients: Array) -> Float[Array, "a b"]:
        down, along = self.splines()
        return matmul(matmul(down, coefficients), along.T)

    def reduce(self, image: Array, power: int = 1) -> Array:
        down, along = self.splines()
        return matmul(matmul(down.T**power, image), along**power)


class Scene(NamedTuple):
    spots: Float[Array, "slots m"]  # photons, row, column, then the shape's parameters
    size: Int[Array, ""]  # the number of spots
    background: Array  # the spline's coefficients


class Linearised(NamedTuple):
    tables: Array
    light: Float[Array, "a b"]  # of the spots alone
    weights: Float[Array, "a b"]
    residual: Float[Array, "a b"]
    blocks: Float[Array, "slots m m"]  # each spot's own Fisher information, with the priors


@functools.lru_cache(maxsize=8)
def _splines(n: int, margin: int) -> np.ndarray:
    """Orthonormal columns that span the splines along one axis, and are still local."""
    from scipy.interpolate import BSpline

    spans = max(1, round(n / KNOT_SPACING))
    knots = np.arange(-3, spans + 4) * n / spans
    design = BSpline.design_matrix(np.arange(n) + 0.5, knots, 3).toarray()
    U, _, Vh = np.linalg.svd(design, full_matrices=False)
    return np.pad(U @ Vh, ((margin, margin), (0, 0))).astype(np.float32)


def fold(count: Array, step: Callable[[Any, Array], Any], start: Any) -> Any:
    """`step` takes the carry and the first slot of each chunk."""
    chunks = (count + CHUNK - 1) // CHUNK
    return lax.fori_loop(jnp.int32(0), chunks, lambda k, carry: step(carry, k * CHUNK), start)


def _chunk(rows: Any, first: Array) -> Any:
    return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, first, CHUNK), rows)


def each(count: Array, function: Callable[..., Any], *rows: Array) -> Any:
    """`vmap` over the chunks that hold the first `count` rows. Later rows are zero."""

    def step(outputs: Any, first: Array) -> Any:
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(place, outputs, mapped(*_chunk(rows, first)))

    mapped = jax.jit(jax.vmap(function))
    shapes = jax.eval_shape(mapped, *_chunk(rows, jnp.int32(0)))
    blank = jax.tree.map(lambda a: jnp.zeros((len(rows[0]), *a.shape[1:]), a.dtype), shapes)
    return fold(count, step, blank)


def pixel_of(spot: Float[Array, "... m"]) -> Int[Array, "... 2"]:
    return jnp.round(spot[..., 1:3]).astype(jnp.int32)


def window(frame: Frame, image: Array, spot: Float[Array, " m"]) -> Float[Array, "side side"]:
    side = frame.shape.side
    return lax.dynamic_slice(image, pixel_of(spot) - side // 2, (side, side))


def jacobian(frame: Frame, spot: Array, tables: Array) -> Float[Array, "m side side"]:
    """Of the light in the window, along each of the spot's unknowns."""
    return frame.shape.jets(tables) * jnp.where(np.arange(len(spot)) > 0, spot[0], 1)[:, None, None]


def render(frame: Frame, scene: Scene, tables: Array, change: Array, onto: Array) -> Array:
    def draw(spot: Array, tables: Array, change: Array) -> Array:
        return sum(row * x for row, x in zip(jacobian(frame, spot, tables), change, strict=True))  # type: ignore[return-value]

    def paste(image: Array, first: Array) -> Array:
        rows = _chunk((scene.spots, tables, change), first)
        is_live = (first + jnp.arange(CHUNK) < scene.size)[:, None, None]
        corners = pixel_of(rows[0]) - frame.shape.side // 2
        numbers = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
        windows = jnp.where(is_live, jax.vmap(draw)(*rows), 0)
        return lax.scatter_add(image, corners, windows, numbers, mode="clip")

    return fold(scene.size, paste, onto)


def _pull(frame: Frame, scene: Scene, tables: Array, image: Array) -> Float[Array, "slots m"]:
    def pull(spot: Array, tables: Array) -> Array:
        return (
            (jacobian(frame, spot, tables) * window(frame, image, spot))
            .reshape(len(spot), -1)
            .sum(1)
        )

    return each(scene.size, pull, scene.spots, tables)


def precision(frame: Frame) -> Float[Array, " m"]:
    """Of the priors. That on the place only steadies a spot that the pixels hardly hold."""
    return jnp.concatenate([np.array([1e-12, 0.05, 0.05], np.float32), frame.spread**-2])


def small_inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """By sweeps, which vectorise over spots. The matrix must be positive definite."""
    size = lax.rsqrt(jnp.diagonal(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        is_pivot, row = jnp.arange(len(matrix)) == k, matrix[k]
        pivot, row = jnp.maximum(row[k], 1e-6), jnp.where(is_pivot, -1, row)
        return jnp.where(is_pivot | is_pivot[:, None], 0, matrix) - row[:, None] * (row / pivot)

    return (
        -lax.fori_loop(0, len(matrix), sweep, matrix * size * size[:, None]) * size * size[:, None]
    )


def linearise(frame: Frame, scene: Scene) -> Linearised:
    def tabulate(spot: Array) -> Array:
        return frame.shape.tables(spot[1:3] - jnp.round(spot[1:3]), spot[3:])

    tables, m = each(scene.size, tabulate, scene.spots), scene.spots.shape[1]
    photons = jnp.where(np.arange(m) == 0, scene.spots, 0)
    light = render(frame, scene, tables, photons, jnp.zeros_like(frame.values))
    total = light + frame.expand(scene.background)
    weights = frame.usable / frame.variance(total)

    def block(spot: Array, tables: Array) -> Array:
        rows = jacobian(frame, spot, tables)
        own = einsum("iab,jab->ij", rows * window(frame, weights, spot), rows)
        return own + jnp.diag(precision(frame))

    blocks = each(scene.size, block, scene.spots, tables)
    return Linearised(tables, light, weights, frame.values - total, blocks)


def improve(frame: Frame, scene: Scene, at: Linearised) -> tuple[Scene, Float[Array, ""]]:
    """One Gauss–Newton step; and the most that any spot gained by it, in χ²."""
    spots, shape, prior = scene.spots, frame.shape, precision(frame)
    is_live = (jnp.arange(len(spots)) < scene.size)[:, None]

    def pull(image: Array) -> tuple[Array, Array]:
        return _pull(frame, scene, at.tables, image), frame.reduce(image)

    descent, of_background = pull(at.residual * at.weights)
    descent = descent.at[:, 3:].add(prior[3:] * (frame.typical - spots[:, 3:]))
    is_held = (spots[:, 3:] <= shape.low) & (descent[:, 3:] < 0)
    is_held |= (spots[:, 3:] >= shape.high) & (descent[:, 3:] > 0)
    is_free = is_live & ~jnp.pad(is_held, ((0, 0), (3, 0)))
    damping = DAMPING * jnp.diagonal(at.blocks, axis1=1, axis2=2)

    def invert(block: Array, damping: Array, is_free: Array) -> Array:
        pairs = is_free[:, None] & is_free
        block = jnp.where(pairs, block, 0) + jnp.diag(jnp.where(is_free, damping, 1))
        return jnp.where(pairs, small_inverse(block), 0)

    inverses = each(scene.size, invert, at.blocks, damping, is_free)
    stiffness = frame.reduce(at.weights, 2)
    ridge = 1e-3 * stiffness.mean()

    def hessian(v: tuple[Array, Array]) -> tuple[Array, Array]:
        pushed = pull(at.weights * render(frame, scene, at.tables, v[0], frame.expand(v[1])))
        return pushed[0] + (damping + prior) * v[0], pushed[1] + ridge * v[1]

    def precondition(v: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = each(scene.size, lambda inverse, x: (inverse * x).sum(1), inverses, v[0])
        return solved, v[1] / (stiffness + ridge)

    rhs = jnp.where(is_free, descent, 0), of_background
    (step, shift), _ = conjugate_gradients(
        hessian, rhs, precondition, STEP_TOLERANCE, MOST_ITERATIONS
    )
    limit = jnp.concatenate(
        [
            np.array([np.inf, LONGEST_MOVE, LONGEST_MOVE], np.float32),
            LARGEST_CHANGE * (shape.high - shape.low),
        ]
    )
    step = jnp.nan_to_num(jnp.clip(step, -limit, limit))
    nearest, ends = (
        frame.margin - OUTSIDE,
        np.array(frame.values.shape) - 1 - frame.margin + OUTSIDE,
    )
    low = jnp.concatenate([np.array([0, nearest, nearest], np.float32), shape.low])
    high = jnp.concatenate([np.array([np.inf, *ends], np.float32), shape.high])
    moved = jnp.clip(spots + step, jnp.where(np.arange(len(low)) == 0, 0.4 * spots, low), high)
    gain = (step * rhs[0]).sum(1).max() + (shift * rhs[1]).max()
    return Scene(moved, scene.size, scene.background + jnp.nan_to_num(shift)), gain
