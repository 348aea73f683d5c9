"""What `recover` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.compilation import program
from .._core.results import Result, is_ok
from .attempt import Flags
from .models.base import Model
from .summary import Summary


class Estimate(eqx.Module):
    """Sources in ascending τ, with their error bars and a verdict.

    With channels, `d`, `d_std`, `h`, `psf`, `X`, `noise_std` and `background` gain a leading axis.
    With `max_rank`, the slots after the sources are zero. On unusable input the values are zero
    and the error bars infinite.

    Attributes:
        tau, tau_std: locations in [0, 1) and their standard errors; of shape (r, 2) in 2-D.
        d, d_std: amplitudes, and the root mean square of their complex errors.
        h: each point spread function in the basis. Only d·h is identifiable, so each h has norm 1
            and its largest entry is real and positive.
        psf: B·h, or the family's member, a column a source.
        X: the data matrix, Σ d·h·aᵀ. For a family it has one row, the fitted signal.
        decay, decay_std: per sample; zero unless damped.
        noise_std: the noise level over the whole record, given or estimated.
        residual: ‖y − fit‖/‖y‖, with any weights.
        unexplained: the share of ‖y‖ that is left as structure; 0 where only white noise is left.
        result: why the answer is `ok` or not.
        found: which slots hold a source.
        missed, missed_tau: whether the fit leaves out a clear source, and where the strongest is.
        parameters, parameters_std, at_bound: for a family, its parameters, their errors, and
            which of them ended on a bound.
        outliers: with `robust`, the samples that were left out.
        background: with `background`, the coefficient of each of its columns.
    """

    tau: Float[Array, "r *dims"]
    d: Complex[Array, "*c r"]
    h: Complex[Array, "*c s r"]
    psf: Complex[Array, "... r"]
    X: Complex[Array, "... n"]
    tau_std: Float[Array, "r *dims"]
    decay: Float[Array, "r *dims"]
    decay_std: Float[Array, "r *dims"]
    noise_std: Float[Array, "*c"]
    residual: Float[Array, ""]
    result: Result
    d_std: Float[Array, "*c r"] | None = None
    unexplained: Float[Array, ""] | None = None
    found: Bool[Array, " r"] | None = None
    missed: Bool[Array, ""] | None = None
    missed_tau: Float[Array, "*dims"] | None = None
    parameters: Float[Array, "r q"] | None = None
    parameters_std: Float[Array, "r q"] | None = None
    at_bound: Bool[Array, "r q"] | None = None
    outliers: Bool[Array, "..."] | None = None
    background: Complex[Array, "*c q"] | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the answer can be trusted. If not, `Result[result]` says what to change."""
        return is_ok(self.result)

    @property
    def rank(self) -> Int[Array, ""]:
        """The number of sources."""
        if self.found is None:
            return jnp.full(jnp.shape(self.residual), self.d.shape[-1], jnp.int32)
        return self.found.sum(-1, dtype=jnp.int32)


@program(0, 1)
def present(
    slots: int, channels: bool, model: Model, summary: Summary, flags: Flags, outliers: Array | None
) -> Estimate:
    """The first `slots` rows of a summary, on the model's own grid."""
    dims, theta, spread = model.dims, summary.theta[:slots], summary.spread[:slots]
    h = summary.h[..., :slots]
    own = model.fields(theta[:, dims:], spread[:, dims:], h)
    if "parameters" in own:
        own["at_bound"] = flags.at_bound[:slots, dims:]
    zeros = jnp.zeros((slots, dims), theta.dtype)
    by_axis = {
        "tau": theta[:, :dims],
        "tau_std": spread[:, :dims],
        "decay": own.pop("decay", zeros),
        "decay_std": own.pop("decay_std", zeros),
        "missed_tau": flags.missed_tau,
    }
    by_channel = {
        "d": summary.d[:, :slots],
        "d_std": summary.d_std[:, :slots],
        "h": h,
        "psf": own.pop("psf"),
        "X": summary.X[(..., *map(slice, model.shape))],
        "noise_std": summary.noise_std,
        "background": summary.background,
    }
    return Estimate(
        **(by_axis if dims > 1 else jax.tree.map(lambda a: a[..., 0], by_axis)),
        **(by_channel if channels else jax.tree.map(lambda a: a[0], by_channel)),
        **own,
        residual=summary.residual,
        unexplained=summary.unexplained,
        result=flags.result,
        found=flags.found[:slots],
        missed=flags.missed,
        outliers=outliers,
    )
