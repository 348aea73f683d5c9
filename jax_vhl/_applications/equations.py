"""Normal equations with a bordered block-diagonal matrix, solved by the Schur complement.

The unknowns are divided into *blocks* and a *border*. No block is coupled to another, and each may
be coupled to the border:

    ⎡ A₁         B₁ ⎤
    ⎢      A₂    B₂ ⎥
    ⎣ B₁ᵀ  B₂ᵀ   C  ⎦

Eliminating the blocks leaves the Schur complement S = C − Σ Bₖᵀ·Aₖ⁻¹·Bₖ, of the border's size. The
work is therefore linear in the number of blocks, where a dense solve would be cubic. A dense system
is the special case in which every unknown is in the border.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# The default damping, as a fraction of the diagonal. It keeps the inverse finite when unknowns are
# linearly dependent, and hardly changes it otherwise. Chosen by judgement.
JITTER = 1e-10


class Block(NamedTuple):
    """One diagonal block of the normal matrix.

    Attributes:
        unknowns: the indices of its unknowns, among all unknowns.
        own: Aₖ, the Gram matrix of their columns of the Jacobian.
        across: Bₖ, the inner products of those columns with the columns of the border.
    """

    unknowns: Int[np.ndarray, " b"]
    own: Float[np.ndarray, "b b"]
    across: Float[np.ndarray, "b m"]


class Equations(NamedTuple):
    """The Gauss–Newton equations Re(JᴴJ)·step = Re(Jᴴ·residual), with any prior's terms added.

    J is the Jacobian of the model's signal with respect to its real unknowns.

    Attributes:
        descent: the right-hand side, which is −½ times the gradient of the penalised cost.
        is_free: False for each unknown that the step must not change, such as one at a bound.
        border: the indices of the border's unknowns, among all unknowns.
        corner: C, the Gram matrix of the border's columns of J.
        blocks: the diagonal blocks. Every unknown is in the border or in exactly one block.
    """

    descent: Float[np.ndarray, " unknowns"]
    is_free: Bool[np.ndarray, " unknowns"]
    border: Int[np.ndarray, " m"]
    corner: Float[np.ndarray, "m m"]
    blocks: Sequence[Block] = ()


class _EliminatedBlock(NamedTuple):
    """A block after scaling and damping, with what back-substitution needs."""

    unknowns: Int[np.ndarray, " b"]
    gram: Float[np.ndarray, "b b"]  # Aₖ
    multiplier: Float[np.ndarray, "b m"]  # Aₖ⁻¹·Bₖ


class Factored:
    """The damped normal matrix H + damping·diag(H), with its blocks eliminated.

    The matrix is scaled to a unit diagonal, so the units of the unknowns do not matter. An unknown
    that is not free, or whose column of the Jacobian is zero, gets a scale of zero. Its step, and
    its row and column of the inverse, are then zero.

    Args:
        equations: the normal equations, whose matrix is H.
        damping: Marquardt's parameter, as a fraction of the diagonal.
    """

    def __init__(self, equations: Equations, damping: float = JITTER) -> None:
        self.equations = equations
        self.damping = damping
        border = equations.border

        diagonal = np.zeros(len(equations.descent))
        diagonal[border] = equations.corner.diagonal()
        for block in equations.blocks:
            diagonal[block.unknowns] = block.own.diagonal()
        is_used = equations.is_free & (diagonal > 0)
        self.scale = np.zeros(len(diagonal))
        self.scale[is_used] = 1 / np.sqrt(diagonal[is_used])

        self._schur_complement = self._scaled_and_damped(equations.corner, border)
        self._blocks: list[_EliminatedBlock] = []
        for block in equations.blocks:
            gram = self._scaled_and_damped(block.own, block.unknowns)
            coupling = block.across * self.scale[block.unknowns, None] * self.scale[border]
            multiplier = self._solve_dense(gram, coupling)
            self._schur_complement -= coupling.T @ multiplier
            self._blocks.append(_EliminatedBlock(block.unknowns, gram, multiplier))

    def solve(self, right: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        """The product of the inverse with `right`: first for the border, then for each block."""
        right = right * self.scale
        border = self.equations.border
        from_blocks = sum(right[block.unknowns] @ block.multiplier for block in self._blocks)
        solution = np.zeros(len(right))
        solution[border] = self._solve_dense(self._schur_complement, right[border] - from_blocks)
        for block in self._blocks:
            uncoupled = self._solve_dense(block.gram, right[block.unknowns])
            solution[block.unknowns] = uncoupled - block.multiplier @ solution[border]
        return solution * self.scale

    def by_source(self, sources: int, size: int) -> Float[np.ndarray, "sources size size"]:
        """Each source's diagonal block of the inverse.

        Multiplied by the noise variance of one real measurement, it is the covariance of that
        source's unknowns.

        Args:
            sources: the number of sources. Their unknowns come before any shared ones.
            size: the number of unknowns of each source. They must be consecutive, and lie all in
                one block or all in the border.
        """
        inverses = np.zeros((sources, size, size))
        for unknowns, inverse in self._diagonal_blocks_of_inverse():
            # Each row of `places` says where one source's unknowns stand in `inverse`.
            places = np.flatnonzero(unknowns < sources * size).reshape(-1, size)
            source_indices = unknowns[places[:, 0]] // size
            inverses[source_indices] = inverse[places[:, :, None], places[:, None]]
        return inverses

    def _diagonal_blocks_of_inverse(
        self,
    ) -> Iterator[tuple[Int[np.ndarray, " b"], Float[np.ndarray, "b b"]]]:
        """The unknowns of the border and then of each block, with their part of the inverse.

        The border's part is S⁻¹. A block's is Aₖ⁻¹ + Mₖ·S⁻¹·Mₖᵀ, where Mₖ = Aₖ⁻¹·Bₖ.
        """
        border = self.equations.border
        of_border = self._solve_dense(self._schur_complement, np.eye(len(border)))
        yield border, self._scaled(of_border, border)
        for block in self._blocks:
            uncoupled = self._solve_dense(block.gram, np.eye(len(block.gram)))
            of_block = uncoupled + block.multiplier @ of_border @ block.multiplier.T
            yield block.unknowns, self._scaled(of_block, block.unknowns)

    def _scaled(
        self, matrix: Float[np.ndarray, "b b"], unknowns: Int[np.ndarray, " b"]
    ) -> Float[np.ndarray, "b b"]:
        """D·matrix·D, for D = diag(scale). It scales a matrix, and also unscales its inverse."""
        return matrix * self.scale[unknowns, None] * self.scale[unknowns]

    def _scaled_and_damped(
        self, matrix: Float[np.ndarray, "b b"], unknowns: Int[np.ndarray, " b"]
    ) -> Float[np.ndarray, "b b"]:
        """The scaled matrix, with 1 + damping all along its diagonal."""
        scaled = self._scaled(matrix, unknowns)
        np.fill_diagonal(scaled, 1 + self.damping)
        return scaled

    def _solve_dense(
        self, matrix: Float[np.ndarray, "b b"], right: Float[np.ndarray, "b ..."]
    ) -> Float[np.ndarray, "b ..."]:
        """Solve a symmetric system by Cholesky factorisation, or by eigenvalues if that fails.

        A model that neglects the coupling between its blocks can make the Schur complement
        indefinite. Each eigenvalue is then replaced by its magnitude, or by the damping if that is
        larger, so that the step still descends.
        """
        from scipy.linalg.lapack import dposv

        if not len(matrix):
            return right
        _, solution, failed = dposv(matrix, right)
        if not failed:
            return solution
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        magnitudes = np.maximum(np.abs(eigenvalues), self.damping)
        return eigenvectors / magnitudes @ (eigenvectors.T @ right)
