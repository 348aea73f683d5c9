"""Normal equations whose unknowns fall into blocks that meet only through a border.

Their cost grows with the number of blocks, and not with its cube. With no block they are dense.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

# Unknowns that are dependent to this relative precision still have a covariance.
JITTER = 1e-10


class Block(NamedTuple):
    unknowns: Int[np.ndarray, " b"]
    own: Float[np.ndarray, "b b"]
    across: Float[np.ndarray, "b m"]  # with the border


class Equations(NamedTuple):
    """Re(JᴴJ)·step = Re(Jᴴ·residual), with any prior included."""

    descent: Float[np.ndarray, " unknowns"]
    is_free: Bool[np.ndarray, " unknowns"]
    border: Int[np.ndarray, " m"]
    corner: Float[np.ndarray, "m m"]
    blocks: Sequence[Block] = ()


def _solve_definite(matrix: np.ndarray, right: np.ndarray, least: float) -> np.ndarray:
    """Leaving out what couples the blocks may have cost the matrix its definiteness."""
    from scipy.linalg.lapack import dposv

    if not len(matrix):
        return right
    _, solved, failed = dposv(matrix, right)
    if not failed:
        return solved
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.maximum(np.abs(values), least) @ (vectors.T @ right)


class Factored:
    """The inverse of the equations, with `damping` times their diagonal added."""

    def __init__(self, equations: Equations, damping: float = JITTER) -> None:
        self.equations, self.damping, border = equations, damping, equations.border
        diagonal = np.zeros(len(equations.descent))
        for unknowns, own in [(border, equations.corner), *(b[:2] for b in equations.blocks)]:
            diagonal[unknowns] = own.diagonal()
        is_used = equations.is_free & (diagonal > 0)
        self.scale = is_used / np.sqrt(np.where(is_used, diagonal, 1))
        self.reduced = self._scaled(equations.corner, border)
        # Each block's own matrix, and how its unknowns follow those of the border.
        self.parts = []
        for unknowns, own, across in equations.blocks:
            own = self._scaled(own, unknowns)
            across = across * self.scale[unknowns, None] * self.scale[border]
            following = _solve_definite(own, across, damping)
            self.reduced -= across.T @ following
            self.parts.append((unknowns, own, following))

    def _scaled(self, matrix: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        scaled = matrix * self.scale[unknowns, None] * self.scale[unknowns]
        scaled.flat[:: len(scaled) + 1] = 1 + self.damping
        return scaled

    def solve(self, right: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        right, border = right * self.scale, self.equations.border
        left = right[border] - sum(right[unknowns] @ follow for unknowns, _, follow in self.parts)
        step = np.zeros(len(right))
        step[border] = _solve_definite(self.reduced, left, self.damping)
        for unknowns, own, following in self.parts:
            alone = _solve_definite(own, right[unknowns], self.damping)
            step[unknowns] = alone - following @ step[border]
        return step * self.scale

    def inverses(self) -> Iterator[tuple[Int[np.ndarray, " b"], Float[np.ndarray, "b b"]]]:
        """The unknowns of the border and of each block, with their part of the inverse."""

        def inverse(matrix: np.ndarray) -> np.ndarray:
            return _solve_definite(matrix, np.eye(len(matrix)), self.damping)

        def unscaled(unknowns: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return unknowns, matrix * self.scale[unknowns, None] * self.scale[unknowns]

        corner = inverse(self.reduced)
        yield unscaled(self.equations.border, corner)
        for unknowns, own, following in self.parts:
            yield unscaled(unknowns, inverse(own) + following @ corner @ following.T)

    def by_source(self, sources: int, size: int) -> Float[np.ndarray, "sources size size"]:
        """Each source's part of the inverse. Sources have `size` unknowns each, and come first."""
        found = np.zeros((sources, size, size))
        for unknowns, inverse in self.inverses():
            places = np.flatnonzero(unknowns < sources * size).reshape(-1, size)
            found[unknowns[places[:, 0]] // size] = inverse[places[:, :, None], places[:, None]]
        return found
