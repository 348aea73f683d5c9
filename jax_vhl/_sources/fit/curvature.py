"""The normal equations of a few sources, with the coefficients eliminated.

Parameters are flattened parameter by parameter, and coefficients source by source.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.lapack import cholesky, solve_triangular
from ..._core.linalg import complex_matmul, epsilon, matmul, tiny
from ..problem import Problem


class Gram(NamedTuple):
    whitener: Complex[Array, "rs rs"]  # the inverse Cholesky factor of the atoms' Gram matrix
    own: Complex[Array, "r s s"]  # each source's own block, before the background is taken out

    def solve(self, rhs: Complex[Array, "c rs"]) -> Complex[Array, "c rs"]:
        return matmul(matmul(rhs, self.whitener.T), self.whitener.conj())


class Curvature(NamedTuple):
    """The first axis holds Gauss and Newton's approximation, then perhaps the true Hessian's."""

    gram: Gram
    cross: Complex[Array, "kind c rs pr"]  # between whitened coefficients and parameters
    reduced: Float[Array, "kind pr pr"]  # half the Hessian, when the coefficients follow
    sensitivity: Float[Array, " pr"]  # the first's diagonal, were the coefficients known

    def flat(self, free: Bool[Array, "r p"]) -> Bool[Array, " pr"]:
        """In the order of `reduced`, whose last unknowns may be a shared function's."""
        return jnp.pad(
            free.T.reshape(-1), (0, len(self.sensitivity) - free.size), constant_values=True
        )

    def regularised(self, free: Bool[Array, "r p"], damping: ArrayLike = 0.0) -> Array:
        """`reduced`, made safe to factor where a parameter is held or has no effect."""
        shift = jnp.abs(jnp.diagonal(self.reduced[0])) * damping
        shift += 16 * epsilon(shift) * self.sensitivity + tiny(shift) ** 0.5
        free = self.flat(free)
        diagonal = jnp.where(np.eye(len(shift), dtype=bool), jnp.where(free, shift, 1), 0)
        return jnp.where(free[:, None] & free, self.reduced, 0) + diagonal


def background_pulls(problem: Problem, tables: object) -> Complex[Array, "q jet r s"] | None:
    background = problem.samples.background
    return None if background is None else problem.atoms.pulls(tables, background)[0]


def factorise(
    products: Complex[Array, "jet r s jet r s"],
    background: Complex[Array, "q jet r s"] | None,
    active: Bool[Array, " r"],
    ridge: ArrayLike,
) -> tuple[Complex[Array, "jet r s jet r s"], Gram]:
    """The products of the active jets, clear of the background, and the atoms' Gram matrix."""
    _, r, s = products.shape[:3]
    pairs = (active[:, None] & active)[:, None, None, :, None]
    is_own = np.eye(r, dtype=bool)[:, None, :, None]
    own = jnp.where(is_own & pairs[:, :, 0], products[0, :, :, 0], 0).sum(2)
    size = jnp.diagonal(own, axis1=1, axis2=2).real.reshape(-1)
    if background is not None:
        flat = background.reshape(len(background), -1)
        products = products - matmul(flat.T, flat.conj()).reshape(products.shape)
    products = jnp.where(pairs, products, 0)
    jitter = jnp.where(size > 0, ridge + (8 + r * s / 2) * epsilon(size) * size, 1)
    identity = np.eye(r * s, dtype=bool)
    root = cholesky(products[0, :, :, 0].reshape(r * s, r * s) + jnp.where(identity, jitter, 0))
    return products, Gram(solve_triangular(root, identity.astype(root.dtype), lower=True), own)


def curvature(
    products: Complex[Array, "jet r s jet r s"],
    gram: Gram,
    coefficients: Complex[Array, "c r s"],
    pulls: tuple[Complex[Array, "c p r s"], Complex[Array, "c p p r s"]] | None = None,
) -> Curvature:
    """`pulls` are the residual's on first and second derivatives, for the true Hessian."""
    (c, r, s), p = coefficients.shape, len(products) - 1
    with_signals = (products[None, :, :, :, 1:] * coefficients[:, None, None, None, None]).sum(-1)
    direct = (with_signals[:, 1:] * coefficients.conj()[:, None, :, :, None, None]).real.sum((0, 3))
    cross, direct = with_signals[None, :, 0], direct[None]
    if pulls is not None:
        # The residual's terms join each source to itself alone.
        is_own = np.stack([np.zeros((r, r)), np.eye(r)]).astype(direct.dtype)
        bending = (pulls[1] * coefficients.conj()[:, None, None]).real.sum((0, -1))
        cross = cross - jnp.moveaxis(pulls[0], 1, -1)[..., None] * is_own[:, None, :, None, None]
        direct = direct - bending.swapaxes(1, 2)[..., None] * is_own[:, None, :, None]
    kinds = len(direct)
    cross = jnp.moveaxis(cross.reshape(kinds, c, r * s, p * r), 2, 0).reshape(r * s, -1)
    cross = jnp.moveaxis(complex_matmul(gram.whitener, cross).reshape(r * s, kinds, c, p * r), 0, 2)
    direct = direct.reshape(kinds, p * r, p * r)
    parts = jnp.concatenate([cross.real, cross.imag], 2).reshape(kinds, -1, p * r)
    reduced = direct - matmul(parts.swapaxes(1, 2), parts)
    return Curvature(gram, cross, reduced, jnp.diagonal(direct[0]))
