"""An echo in a trace: a pulse, delayed and turned in phase, whose spectrum is changed smoothly."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import abs2
from .patches import Patches


class EchoModel(Patches):
    """The spectrum is Σ_l c_l·spectra[l]·exp(−Σ_k rest_k·losses[k]).

    For a real trace `spectra` are analytic, and each complex coefficient is two real ones.
    """

    spectra: Complex[Array, "functions length"]  # of the pulse, centred on sample 0
    losses: Float[Array, "q length"]
    cell: Float[Array, ""]  # one over the pulse's bandwidth, in samples
    samples_in_cell: int = eqx.field(static=True)  # `cell`, rounded up
    real_trace: bool = eqx.field(static=True)
    is_learnt: bool = eqx.field(static=True)

    @property
    def shape_error(self) -> float:
        """A learnt pulse is cut short, so its ringing can't be told from an echo right behind."""
        return 0.5 if self.is_learnt else 0.1

    @property
    def reach(self) -> float:
        return self.samples_in_cell

    @property
    def is_real(self) -> bool:
        return self.real_trace

    @property
    def s(self) -> int:
        return len(self.spectra) * (1 + self.is_real)

    def analytic(self, offset: Array, rest: Array) -> Complex[Array, "functions length"]:
        """Of equal energy whatever the loss, so that the loss and the size don't trade."""
        (length,) = self.patch
        frequency = jnp.fft.fftfreq(length).astype(offset.dtype)
        change = jnp.exp(-(rest[:, None] * self.losses).sum(0))
        change *= jnp.sqrt(abs2(self.spectra[0]).sum() / abs2(self.spectra[0] * change).sum())
        delay = jnp.exp(-2j * np.pi * frequency * (offset[0] + length // 2))
        return jnp.fft.ifft(self.spectra * (change * delay))

    def draw(self, offset: Array, rest: Array) -> Array:
        atoms = self.analytic(offset, rest)
        return jnp.concatenate([atoms.real, -atoms.imag]) if self.is_real else atoms

    def extent(self, rest: Array) -> Float[Array, "r 1"]:
        return jnp.full((len(rest), 1), self.cell)

    def trial_shapes(self) -> Float[Array, "members q"]:
        return jnp.array([[0.0], [0.15]], self.low.dtype) * self.high
