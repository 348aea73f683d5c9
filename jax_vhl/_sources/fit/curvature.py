"""The normal equations of a few sources, with the linear coefficients eliminated.

Half the Hessian of the cost has three blocks. G is the Gram matrix of the atoms, D belongs to the
nonlinear parameters, and C couples the two. With G = L·Lᴴ and W = L⁻¹, eliminating the coefficients
leaves the Schur complement D − Re((W·C)ᴴ(W·C)).

An axis named rs runs over the coefficients, source by source. An axis named pr runs over the
parameters, parameter by parameter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.lapack import cholesky, solve_triangular
from ..._core.linalg import complex_matmul, epsilon, matmul, tiny
from ..problem import FitProblem

# The Gram matrix's diagonal is raised by this number of machine epsilons, plus half of one for each
# atom, so that its Cholesky factor exists. Chosen by judgement.
GRAM_JITTER = 8
# The Schur complement's diagonal is raised by this number of machine epsilons of D's, which covers
# the cancellation in it. Chosen by judgement.
SCHUR_JITTER = 16


class Gram(NamedTuple):
    """The Gram matrix G of the atoms, in factored form.

    Attributes:
        whitener: W, the inverse of G's lower Cholesky factor.
        own: each source's diagonal block of G, before the background is projected out.
    """

    whitener: Complex[Array, "rs rs"]
    own: Complex[Array, "r s s"]

    def solve(self, rhs: Complex[Array, "c rs"]) -> Complex[Array, "c rs"]:
        """Apply G⁻¹ = WᴴW to each channel's row."""
        return matmul(matmul(rhs, self.whitener.T), self.whitener.conj())


class Curvature(NamedTuple):
    """Half the Hessian of the cost, in blocks.

    Along the axis named kind, index 0 holds the Gauss–Newton approximation. The last index holds
    the exact Hessian, if second derivatives were given, and is otherwise index 0 again. The
    unknowns of a shared function, if there are any, follow the parameters along the axis pr.

    Attributes:
        gram: the block of the coefficients.
        cross: W·C, the block between the whitened coefficients and the parameters.
        reduced: the Schur complement, which is the curvature when the coefficients stay optimal.
        sensitivity: the diagonal of the Gauss–Newton D, the curvature at fixed coefficients.
    """

    gram: Gram
    cross: Complex[Array, "kind c rs pr"]
    reduced: Float[Array, "kind pr pr"]
    sensitivity: Float[Array, " pr"]

    def flat(self, free: Bool[Array, "r p"]) -> Bool[Array, " pr"]:
        """Put a mask of free parameters in the order of `reduced`. Shared unknowns are free."""
        shared_size = len(self.sensitivity) - free.size
        return jnp.pad(free.T.reshape(-1), (0, shared_size), constant_values=True)

    def regularised(self, free: Bool[Array, "r p"], damping: ArrayLike = 0.0) -> Array:
        """`reduced` with Marquardt's damping of the diagonal, made safe to factor.

        A parameter that is not `free` gets a row and a column of the identity.
        """
        shift = jnp.abs(jnp.diagonal(self.reduced[0])) * damping
        shift += SCHUR_JITTER * epsilon(shift) * self.sensitivity + tiny(shift) ** 0.5
        free = self.flat(free)
        diagonal = jnp.where(np.eye(len(shift), dtype=bool), jnp.where(free, shift, 1), 0)
        return jnp.where(free[:, None] & free, self.reduced, 0) + diagonal


def background_correlations(
    problem: FitProblem, tables: object
) -> Complex[Array, "q 1+p r s"] | None:
    """The inner products of the atoms and their derivatives with the background, if any."""
    background = problem.samples.background
    if background is None:
        return None
    first, _ = problem.atoms.correlations(tables, background)
    return first


def factorise(
    products: Complex[Array, "1+p r s 1+p r s"],
    background: Complex[Array, "q 1+p r s"] | None,
    active: Bool[Array, " r"],
    ridge: ArrayLike,
) -> tuple[Complex[Array, "1+p r s 1+p r s"], Gram]:
    """Project the background out of a Gram matrix, and factor the block of the atoms.

    Args:
        products: from `Atoms.gram_matrix`.
        background: from `background_correlations`.
        active: which slots hold a source.
        ridge: is added to the diagonal of the atoms' block.

    Returns:
        `products` without the background and with zeros in empty slots, and the factored block.
    """
    _, r, s = products.shape[:3]
    both_active = (active[:, None] & active)[:, None, None, :, None]
    is_own = np.eye(r, dtype=bool)[:, None, :, None]
    own = jnp.where(is_own & both_active[:, :, 0], products[0, :, :, 0], 0).sum(2)
    atom_energy = jnp.diagonal(own, axis1=1, axis2=2).real.reshape(-1)
    if background is not None:
        flat = background.reshape(len(background), -1)
        products = products - matmul(flat.T, flat.conj()).reshape(products.shape)
    products = jnp.where(both_active, products, 0)

    # Atoms that are zero, in empty slots or as padding, get a diagonal of 1.
    jitter = (GRAM_JITTER + r * s / 2) * epsilon(atom_energy) * atom_energy
    shift = jnp.where(atom_energy > 0, ridge + jitter, 1)
    identity = np.eye(r * s, dtype=bool)
    root = cholesky(products[0, :, :, 0].reshape(r * s, r * s) + jnp.where(identity, shift, 0))
    whitener = solve_triangular(root, identity.astype(root.dtype), lower=True)
    return products, Gram(whitener, own)


@jax.jit  # so that it is traced only once, however often a program evaluates a fit
def curvature(
    products: Complex[Array, "1+p r s 1+p r s"],
    gram: Gram,
    coefficients: Complex[Array, "c r s"],
    correlations: tuple[Complex[Array, "c p r s"], Complex[Array, "c p p r s"]] | None = None,
) -> Curvature:
    """Assemble half the Hessian from the output of `factorise`, and eliminate the coefficients.

    `correlations` are the residual's inner products with the atoms' first and second derivatives.
    Without them, only the Gauss–Newton approximation is formed.
    """
    c, r, s = coefficients.shape
    p = len(products) - 1
    # The Jacobian's column for a parameter is its source's derivatives, times their coefficients.
    with_jacobian = (products[None, :, :, :, 1:] * coefficients[:, None, None, None, None]).sum(-1)
    conjugates = coefficients.conj()[:, None, :, :, None, None]
    D = (with_jacobian[:, 1:] * conjugates).real.sum((0, 3))[None]
    C = with_jacobian[None, :, 0]
    if correlations is not None:
        # The exact Hessian adds terms in the residual, which join each source to itself alone. This
        # mask broadcasts the axis of kinds to length 2, and adds them to the second kind only.
        first, second = correlations
        is_own = np.stack([np.zeros((r, r)), np.eye(r)]).astype(D.dtype)
        second_order = (second * coefficients.conj()[:, None, None]).real.sum((0, -1))
        C = C - jnp.moveaxis(first, 1, -1)[..., None] * is_own[:, None, :, None, None]
        D = D - second_order.swapaxes(1, 2)[..., None] * is_own[:, None, :, None]

    kinds = len(D)
    D = D.reshape(kinds, p * r, p * r)
    C = jnp.moveaxis(C.reshape(kinds, c, r * s, p * r), 2, 0).reshape(r * s, -1)
    cross = jnp.moveaxis(complex_matmul(gram.whitener, C).reshape(r * s, kinds, c, p * r), 0, 2)
    parts = jnp.concatenate([cross.real, cross.imag], 2).reshape(kinds, -1, p * r)
    reduced = D - matmul(parts.swapaxes(1, 2), parts)
    return Curvature(gram, cross, reduced, sensitivity=jnp.diagonal(D[0]))
