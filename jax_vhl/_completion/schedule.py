"""What a schedule cannot see. Hidden samples vouch only for places that are like themselves."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import tiny

# A schedule aliases if its point spread function has a second peak of this height, where half of
# a line's energy could pass for its alias's.
ALIAS = 0.71
# A place is blind with under two samples within so many mean gaps, or this share of the record.
GAPS, LEAST_REACH = 2.0, 1 / 16
# Where no sample shows it, a line may decay by so many nepers over the record.
FASTEST = 8.0


def aliases(mask: Bool[Array, " n"], real: np.dtype) -> Bool[Array, ""]:
    lobes = jnp.abs(jnp.fft.rfft(mask.astype(real), 16 * len(mask)))
    is_sidelobe = lax.cummin(lobes) < lobes[0] / 2
    return (is_sidelobe & (lobes > ALIAS * lobes[0])).any()


def blind_share(mask: Bool[Array, " n"], power: Float[Array, " n"]) -> Float[Array, ""]:
    """The energy that lies far from the samples: of the fitted signal, or of a fast line."""
    n, j = len(mask), jnp.arange(len(mask), dtype=jnp.int32)
    reach = jnp.maximum(GAPS * n / mask.sum(dtype=power.dtype), LEAST_REACH * n).astype(j.dtype)
    before = jnp.pad(jnp.cumsum(mask, dtype=j.dtype), (1, 0))
    is_blind = ~mask & (
        before[jnp.minimum(j + reach + 1, n)] - before[jnp.maximum(j - reach, 0)] < 2
    )
    powers = jnp.stack([power, jnp.exp(-2 * FASTEST / n * j.astype(power.dtype))])
    return (jnp.where(is_blind, powers, 0).sum(1) / (powers.sum(1) + tiny(power))).max()
