"""What `recover` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.compilation import program
from .._core.display import Printable, Report, batch_report, verdict_column, with_error
from .._core.results import Result, is_ok, results_at
from .models.base import Model
from .stage import Flags
from .verdict.summary import Summary


class Estimate(Printable):
    """Sources in ascending τ, with their error bars and a verdict.

    With channels, `d`, `d_std`, `h`, `psf`, `X`, `noise_std` and `background` gain a leading axis.
    With `max_rank`, the slots after the sources are zero. On unusable input the values are zero
    and the error bars infinite.

    Attributes:
        tau, tau_std: locations in [0, 1) and their standard errors; (r, d) in d dimensions.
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
        trusted, results: for each slot, whether its source is real, told from its neighbours and
            pinned down; and if not, why. `ok` needs all of them, and a count that is complete.
        found: which slots hold a source.
        missed, missed_tau: whether the fit leaves out a clear source, and where the strongest is.
        parameters, parameters_std, at_bound: for a family, its parameters, their errors, and
            which of them ended on a bound.
        shared: with `shared`, the function g, which `psf` and `X` include. For a given Q its mean
            square is 1, and its largest sample is real and positive. A smooth g has mean 1 and no
            slope of its phase, nor of its size if damped, when weighted by the signal's power.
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
    trusted: Bool[Array, " r"] | None = None
    results: Result | None = None
    shared: Complex[Array, "*grid"] | None = None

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

    def _report(self) -> Report:
        if np.ndim(self.residual):
            return batch_report("Estimate", self.result, rank=self.rank, residual=self.residual)
        remarks = [fit_in_words(self)]
        if self.missed:
            place = np.asarray(self.missed_tau).round(5)
            remarks.append(f"A clear source is left out, near τ = {place}.")
        results = results_at(self.results, found_rows(self))
        title = f"Estimate: {int(self.rank)} source{'s' * (int(self.rank) != 1)}"
        return Report(
            title, "source", source_columns(self), self.result, remarks, results, "recover"
        )


def found_rows(estimate: Estimate) -> np.ndarray:
    return np.arange(int(estimate.rank))


def trimmed(estimate: Estimate) -> Estimate:
    """Without its empty slots."""
    rows = found_rows(estimate)
    first = [
        "tau",
        "tau_std",
        "decay",
        "decay_std",
        "found",
        "trusted",
        "parameters",
        "parameters_std",
        "at_bound",
    ]
    axes = dict.fromkeys(first, 0) | dict.fromkeys(("d", "d_std", "h", "psf"), -1)
    values = {name: getattr(estimate, name) for name in axes}
    kept = {k: np.take(np.asarray(v), rows, axes[k]) for k, v in values.items() if v is not None}
    return dataclasses.replace(estimate, results=results_at(estimate.results, rows), **kept)  # type: ignore[arg-type]


def amplitudes(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The size of each d and its error; for channels, their root mean square."""
    errors = np.full(estimate.d.shape, np.inf) if estimate.d_std is None else estimate.d_std
    size, error = (np.sqrt(np.mean(np.abs(np.atleast_2d(x)) ** 2, 0)) for x in (estimate.d, errors))
    return size[found_rows(estimate)], error[found_rows(estimate)]


def error_columns(name: str, values: Any, errors: Any, factor: float = 1.0) -> dict[str, list[str]]:
    values, errors = (np.atleast_2d(np.transpose(x)) / factor for x in (values, errors))
    names = [name] if len(values) == 1 else [f"{name}, axis {k}" for k in "abc"[: len(values)]]
    return {n: list(map(with_error, v, e)) for n, v, e in zip(names, values, errors, strict=True)}


def source_columns(estimate: Estimate, shapes: bool = True) -> dict[str, list[str]]:
    """τ, with `shapes` any decay or parameters, and the amplitude."""
    rows, e = found_rows(estimate), estimate
    columns = error_columns("τ", e.tau[rows], e.tau_std[rows])
    if shapes and np.any(e.decay):
        columns |= error_columns("decay per sample", e.decay[rows], e.decay_std[rows])
    if shapes and e.parameters is not None and e.parameters_std is not None:
        for k in range(e.parameters.shape[1]):
            columns |= error_columns(
                f"parameter {k}", e.parameters[rows, k], e.parameters_std[rows, k]
            )
    columns["|d|" if e.d.ndim == 1 else "rms |d|"] = list(map(with_error, *amplitudes(e)))
    if e.d.ndim == 1:
        columns["phase (deg)"] = [f"{angle:.1f}" for angle in np.angle(e.d[rows], deg=True)]
    return columns | verdict_column(results_at(e.results, rows))


def fit_in_words(estimate: Estimate) -> str:
    text = f"Relative residual: {float(estimate.residual):.3g}"
    if estimate.unexplained is None:
        return f"{text}."
    return f"{text}, of which unexplained structure: {float(estimate.unexplained):.3g}."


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
        "psf": own.pop("psf") * (1 if summary.shared is None else summary.shared[..., None]),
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
        trusted=flags.found[:slots] & is_ok(results_at(flags.results, slice(slots))),
        results=results_at(flags.results, slice(slots)),
        missed=flags.missed,
        outliers=outliers,
        shared=summary.shared,
    )
