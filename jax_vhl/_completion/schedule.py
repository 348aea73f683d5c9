"""The faults of a sampling schedule that cross-validation cannot reveal.

Held-out samples lie on the schedule themselves. So they are predicted well by a line's alias, and
they say nothing about a long gap.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import tiny

# A schedule aliases if its point spread function has a sidelobe of this share of the main lobe's
# height. Derived: 1/√2, at which half of a line's energy could pass for its alias's.
MAX_SIDELOBE = 0.71
# The point spread function is evaluated at this many frequencies in each Fourier bin. Chosen by
# judgement.
OVERSAMPLING = 16
# A missing sample is in a gap if too few observed ones lie within this many mean spacings of it.
# Tuned; judged by benchmarks/completion.py (schedules).
GAP_SPACINGS = 2.0
# That radius is at least this share of the record. Tuned; judged by benchmarks/completion.py
# (schedules).
MIN_GAP_RADIUS = 1 / 16
# The observed samples that it needs within that radius. Tuned; judged by
# benchmarks/completion.py (schedules).
MIN_NEARBY_SAMPLES = 2
# The fastest decay of a line that a schedule must be able to see, in nepers over the record. Tuned;
# judged by benchmarks/completion.py (schedules).
FAST_DECAY_RATE = 8.0


def has_aliases(mask: Bool[Array, " n"], real_dtype: np.dtype) -> Bool[Array, ""]:
    """Return whether the schedule's point spread function, |FFT(mask)|, has a high sidelobe.

    The main lobe ends where that function first falls to half of its height at zero.
    """
    response = jnp.abs(jnp.fft.rfft(mask.astype(real_dtype), OVERSAMPLING * len(mask)))
    is_beyond_main_lobe = lax.cummin(response) < response[0] / 2
    return (is_beyond_main_lobe & (response > MAX_SIDELOBE * response[0])).any()


def energy_share_in_gaps(mask: Bool[Array, " n"], energy: Float[Array, " n"]) -> Float[Array, ""]:
    """Return the share of a signal's energy that lies far from the observed samples.

    It is the larger of the shares for two signals. One is the fitted signal, whose `energy` at each
    time is given. The other is a fast line, which a schedule that starts late would miss entirely.
    """
    n = len(mask)
    times = jnp.arange(n, dtype=jnp.int32)
    radius = jnp.maximum(GAP_SPACINGS * n / mask.sum(dtype=energy.dtype), MIN_GAP_RADIUS * n)
    radius = radius.astype(times.dtype)
    observed_before = jnp.pad(jnp.cumsum(mask, dtype=times.dtype), (1, 0))
    window_end = jnp.minimum(times + radius + 1, n)
    window_start = jnp.maximum(times - radius, 0)
    n_nearby = observed_before[window_end] - observed_before[window_start]
    is_in_gap = ~mask & (n_nearby < MIN_NEARBY_SAMPLES)

    fast_line_energy = jnp.exp(-2 * FAST_DECAY_RATE / n * times.astype(energy.dtype))
    energies = jnp.stack([energy, fast_line_energy])
    shares = jnp.where(is_in_gap, energies, 0).sum(1) / (energies.sum(1) + tiny(energy))
    return shares.max()
