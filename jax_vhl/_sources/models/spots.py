"""A spot of light on a camera's pixels. Its coefficient is its number of photons."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .base import Sources
from .family import Family, spread_members
from .patches import Patches


def moved(image: Float[Array, "a b"], offset: Float[Array, " 2"]) -> Float[Array, "a b"]:
    """By a fraction of a pixel, as a band-limited image."""
    frequencies = jnp.ix_(*(jnp.fft.fftfreq(m).astype(offset.dtype) for m in image.shape))
    turns = frequencies[0] * offset[0] + frequencies[1] * offset[1]
    return jnp.fft.ifft2(jnp.fft.fft2(image) * jnp.exp(-2j * np.pi * turns)).real


class SpotModel(Patches):
    family: Family
    typical: Float[Array, "members q"]

    always_many: ClassVar[bool] = True
    is_positive: ClassVar[bool] = True
    # One false spot in 50 frames costs less than the dim spots that a stricter rate would lose.
    false_alarm: ClassVar[float] = 0.02

    @property
    def trials(self) -> int:
        """A spot covers about eight pixels."""
        return super().trials // 8

    @property
    def shape_error(self) -> float:
        """Real optics have rings and shoulders that no few parameters follow."""
        return 0.15

    @property
    def s(self) -> int:
        return 1

    @property
    def is_real(self) -> bool:
        return True

    @property
    def reach(self) -> float:
        return 2.0

    def draw(self, offset: Array, rest: Array) -> Float[Array, "1 a b"]:
        program = self.family.program
        if program.image is not None:
            axes = (
                jnp.arange(m, dtype=offset.dtype) - m // 2 - offset[d]
                for d, m in enumerate(self.patch)
            )
            return program.image(jnp.ix_(*axes), rest)[None]
        image = program(self.family.constants, rest).real.astype(offset.dtype)
        corner = [n // 2 - m // 2 for n, m in zip(image.shape, self.patch, strict=True)]
        return moved(jax.lax.dynamic_slice(image / image.sum(), corner, self.patch), offset)[None]

    def extent(self, rest: Array) -> Float[Array, "r 2"]:
        def cell(rest: Array) -> Array:
            image = jnp.abs(self.draw(jnp.zeros(2, rest.dtype), rest))
            return image.sum() / jnp.sqrt(2 * (image**2).sum())

        return jnp.broadcast_to(jax.vmap(cell)(rest)[:, None], (len(rest), 2))

    def trial_shapes(self) -> Float[Array, "members q"]:
        return self.typical

    def admissible(self, sources: Sources) -> Bool[Array, " r"]:
        """Bright, and no wider than the family allows: a wider glow is background."""
        rest = sources.theta[:, 2:]
        is_widest = ((self.high - rest) * self.rest_units < 1e-3).all(1)
        is_blur = self.family.program.image is not None
        return (sources.coefficients[0, :, 0].real > 0) & ~(is_widest & is_blur)


def typical_members(family: Family) -> Float[Array, "members q"]:
    """A few members for the scan. A spot's width matters little to finding it."""
    if family.program.image is not None:
        return family.low + (family.high - family.low) * jnp.array([[0.25], [0.55]])
    return spread_members(family.low, family.high, min(family.members, 8), jnp.int32(0))
