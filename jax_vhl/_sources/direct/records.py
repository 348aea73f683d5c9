"""What the kernel and its reference in JAX both take and return."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Complex, Float

from ..._core.results import Result


class Data(NamedTuple):
    """A measurement whose samples all have the same noise level."""

    y: Complex[Array, "*grid"]
    B: Complex[Array, "*grid s"]
    mask: Bool[Array, "*grid"] | None
    noise_std: Float[Array, ""] | None


class Errors(NamedTuple):
    """The fields of an `Estimate` that say how good a fit is."""

    tau_std: Float[Array, "r dims"]
    d_std: Float[Array, " r"]
    noise_std: Float[Array, ""]
    residual: Float[Array, ""]
    unexplained: Float[Array, ""]


class Answer(NamedTuple):
    """The sources in ascending τ, in the user's units. On unusable input they are zero."""

    tau: Float[Array, "r dims"]
    coefficients: Complex[Array, "s r"]  # d·h
    d: Complex[Array, " r"]
    h: Complex[Array, "s r"]
    errors: Errors
    missed: Bool[Array, ""]
    missed_tau: Float[Array, " dims"]
    is_minimum: Bool[Array, ""]  # whether the fit reached a strict minimum, which has derivatives
    result: Result


class Minimum(NamedTuple):
    """Data, and the sources that minimise their cost: the point at which derivatives are taken."""

    data: Data
    tau: Float[Array, "r dims"]
    coefficients: Complex[Array, "s r"]
    is_differentiable: Bool[Array, ""]
