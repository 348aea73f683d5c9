"""An echo in a trace: a pulse, delayed and turned in phase, whose spectrum is changed smoothly."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import abs2
from .patches import Patches


class EchoModel(Patches):
    """The spectrum is Σ_l c_l·functions[l]·pulse·exp(−Σ_k rest_k·losses[k]).

    For a real trace the pulse is analytic, and each complex coefficient is two real ones.
    """

    pulse: Complex[Array, " length"]  # the spectrum of the pulse, centred on sample 0
    pulse_change: Complex[Array, " length"]  # what the fit has added to it
    functions: Complex[Array, "functions length"]
    losses: Float[Array, "q length"]
    cell: Float[Array, ""]  # one over the pulse's bandwidth, in samples
    duration: Float[Array, ""]  # in cells
    # For a learnt pulse, the changes of its spectrum that all echoes may share.
    changes: Complex[Array, "m length"] | None
    real_trace: bool = eqx.field(static=True)

    @property
    def shape_error(self) -> float:
        """A learnt pulse is less sure, and may have lost some of its ringing."""
        return 0.15 if self.changes is None else 0.5

    @property
    def misfit_reach(self) -> Float[Array, ""]:
        return self.duration

    @property
    def shared_size(self) -> int:
        return 0 if self.changes is None else len(self.changes)

    @property
    def holds_shared_first(self) -> bool:
        return self.changes is not None

    def given(self, values: Float[Array, " m"]) -> "EchoModel":
        assert self.changes is not None
        return dataclasses.replace(self, pulse_change=(values[:, None] * self.changes).sum(0))

    def misfit_share(self, distance: Array, size: Array) -> Array:
        """The losses take up much of the error that lies on the echo itself."""
        return jnp.where(distance < 0.7, 0.4, 1)

    @property
    def reach(self) -> float:
        return 1

    @property
    def is_real(self) -> bool:
        return self.real_trace

    @property
    def s(self) -> int:
        return len(self.functions) * (1 + self.is_real)

    def analytic(self, offset: Array, rest: Array) -> Complex[Array, "functions length"]:
        """Of equal energy whatever the loss, so that the loss and the size don't trade."""
        (length,) = self.patch
        frequency = jnp.fft.fftfreq(length).astype(offset.dtype)
        change = jnp.exp(-(rest[:, None] * self.losses).sum(0))
        spectra = self.functions * (self.pulse + self.pulse_change)
        change *= jnp.sqrt(abs2(spectra[0]).sum() / abs2(spectra[0] * change).sum())
        delay = jnp.exp(-2j * np.pi * frequency * (offset[0] + length // 2))
        return jnp.fft.ifft(spectra * (change * delay))

    def draw(self, offset: Array, rest: Array) -> Array:
        atoms = self.analytic(offset, rest)
        return jnp.concatenate([atoms.real, -atoms.imag]) if self.is_real else atoms

    def extent(self, rest: Array) -> Float[Array, "r 1"]:
        return jnp.full((len(rest), 1), self.cell)

    def trial_shapes(self) -> Float[Array, "members q"]:
        return jnp.array([[0.0], [0.15]], self.low.dtype) * self.high
