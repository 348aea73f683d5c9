"""The model of `demix(shared=True)`: each user sends one message over several paths.

    y_c = Σ_u (B_u·h_u) · Σ_k d_cuk·exp(−2πi·τ_uk·j)

Here h_u is user u's *message*, and B_u·h_u is its *waveform*. A source is a *path*: a delay τ, a
tag that names its user, and one complex gain d in each channel c. Its only atom is its user's
waveform, delayed. The messages are the model's shared unknowns, so the dense fit moves them
together with the delays.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.checks import Shape
from ..._core.linalg import abs2, complex_matmul, einsum, gram, mix, scale, tiny
from ..._core.results import Result
from ..._operators.exponentials import steering
from ..._operators.fourier import fft
from ..samples import Samples
from .base import Model, Shared, SharedAtoms, Sharing, Sources, Theta
from .spectra import coordinates, map_size, resolution
from .users import WorkingBases, user_of, working_bases


class Messages(Model):
    """Users whose paths all carry that user's message. Shorter messages are padded with zeros."""

    bases: tuple[Complex[Array, "*grid symbols"], ...]

    tags: ClassVar[int] = 1

    @property
    def shape(self) -> Shape:
        return self.bases[0].shape[:-1]

    @property
    def s(self) -> int:
        return 1

    @property
    def p(self) -> int:
        return self.dims

    @property
    def users(self) -> int:
        return len(self.bases)

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of symbols in each user's message."""
        return tuple(B.shape[-1] for B in self.bases)

    @property
    def sharing(self) -> Sharing:
        return Sharing(size=2 * self.users * max(self.lengths))

    def units(self) -> np.ndarray:
        return np.array(self.shape)

    def membership(self, sources: Sources) -> Bool[Array, "users r"]:
        """Which slots hold a path of each user."""
        return (user_of(sources.theta) == np.arange(self.users)[:, None]) & sources.active

    def messages(self, shared: Shared | None) -> Complex[Array, "users symbols"]:
        """The messages in the working bases. All real parts are stored before the imaginary."""
        assert shared is not None
        return lax.complex(*shared.values.reshape(2, self.users, -1))

    def with_messages(self, sources: Sources, messages: Complex[Array, "users symbols"]) -> Sources:
        """The sources with these messages. That of a user without paths is held fixed."""
        values = jnp.stack([messages.real, messages.imag])
        is_symbol = np.arange(max(self.lengths)) < np.array(self.lengths)[:, None]
        is_used = self.membership(sources).any(1)[:, None] & is_symbol
        is_used = jnp.broadcast_to(is_used, values.shape)
        return sources._replace(shared=Shared(values.reshape(-1), is_used.reshape(-1)))

    def on(self, samples: Samples) -> "MessageAtoms":
        bases = working_bases(self.bases, samples.weights)
        return MessageAtoms(self, samples.weights, bases, bases.rows[:, 0], bases.result)


class PathTables(NamedTuple):
    """What `MessageAtoms` needs to know of each path, whatever the messages are."""

    steering: Complex[Array, "r *grid"]
    users: Int[Array, " r"]


class MessageAtoms(SharedAtoms):
    """The atoms of `Messages`. `waveforms` holds those of the messages that were last `given`."""

    model: Messages
    weights: Float[Array, "*grid"]
    bases: WorkingBases
    waveforms: Complex[Array, "users *grid"]
    result: Result

    def given(self, shared: Shared) -> "MessageAtoms":
        waveforms = einsum("us,us...->u...", self.model.messages(shared), self.bases.rows)
        return dataclasses.replace(self, waveforms=waveforms)

    def at(self, theta: Theta) -> PathTables:
        return PathTables(steering(theta[:, : self.model.dims], self.model.shape), user_of(theta))

    def _atoms(self, tables: PathTables) -> Complex[Array, "r *grid"]:
        return self.waveforms[tables.users] * tables.steering

    def _with_derivatives(self, tables: PathTables) -> Complex[Array, "1+p r *grid"]:
        """The weighted atoms, and their derivatives along each axis of τ, in bins."""
        atoms = scale(self._atoms(tables), self.weights)
        positions = coordinates(self.model.shape, self.weights.dtype)
        return jnp.stack([atoms, *(-2j * np.pi * u * atoms for u in positions)])

    def render(self, tables: PathTables, coefficients: Array) -> Complex[Array, "c *grid"]:
        return mix(self._atoms(tables), coefficients[..., 0].T)

    def correlations(self, tables: PathTables, signals: Array) -> tuple[Array, None]:
        columns = self._with_derivatives(tables)
        flat = columns.reshape(-1, self.weights.size).conj()
        products = complex_matmul(flat, signals.reshape(len(signals), -1).T)
        return products.T.reshape(len(signals), *columns.shape[:2], 1), None

    def gram_matrix(self, tables: PathTables) -> Array:
        columns = self._with_derivatives(tables)
        axes = *columns.shape[:2], 1
        return gram(columns.reshape(-1, self.weights.size)).reshape(*axes, *axes)

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        widths = resolution((self.weights > 0).astype(self.weights.dtype))
        return jnp.broadcast_to(widths, (len(theta), self.model.dims))

    def responses(self, tables: PathTables, sources: Sources) -> Complex[Array, "users c *grid"]:
        """Each user's channel response, Σ_k d_k·exp(−2πi·τ_k·j)."""
        gains = jnp.where(self.model.membership(sources)[:, None], sources.coefficients[..., 0], 0)
        return einsum("ucr,r...->uc...", gains, tables.steering)

    def shared_jacobian(self, tables: PathTables, sources: Sources) -> tuple[Array, None]:
        """The derivative along a symbol is its code, less the gauge, through the user's channel."""
        messages = self.model.messages(sources.shared)
        along_message = messages.conj() / (abs2(messages).sum(1, keepdims=True) + tiny(messages))
        along_message = along_message.reshape(*messages.shape, *[1] * self.model.dims)
        codes = self.bases.rows - along_message * self.waveforms[:, None]
        signals = codes[:, :, None] * self.responses(tables, sources)[:, None]
        return signals.reshape(-1, *signals.shape[2:]), None

    def shared_directions(self, shared: Shared) -> Float[Array, "m m"]:
        """The gauge is a complex factor in each message, which its paths' gains could undo."""
        users, real = self.model.users, shared.values.dtype
        messages = self.model.messages(shared)
        messages *= lax.rsqrt(abs2(messages).sum(1, keepdims=True) + tiny(messages))
        scaling = jnp.concatenate([messages.real, messages.imag]).reshape(-1)
        turning = jnp.concatenate([-messages.imag, messages.real]).reshape(-1)
        user = np.tile(np.repeat(np.arange(users), messages.shape[1]), 2)
        gauge = scaling[:, None] * scaling + turning[:, None] * turning
        projector = jnp.eye(len(user), dtype=real) - jnp.where(user[:, None] == user, gauge, 0)
        return jnp.where(shared.is_used[:, None] & shared.is_used, projector, 0)

    def despread(self, residual: Array) -> Complex[Array, "users symbols c *size"]:
        """The residual's inner product with each symbol's code, at every delay of a grid."""
        codes = scale(self.bases.rows, self.weights)
        return fft(codes[:, :, None] * residual.conj(), map_size(self.model.shape)).conj()
