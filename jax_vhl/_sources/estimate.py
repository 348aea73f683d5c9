"""What `recover` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.compilation import program
from .._core.display import Printable, Report, batch_report, verdict_column, with_error
from .._core.exporting import exportable
from .._core.results import Result, is_ok, results_at
from .models.base import Model
from .stage import Flags
from .verdict.summary import Summary

# The axis that runs over the slots, in each array of an `Estimate` that has one.
SLOT_AXES = {
    "tau": 0,
    "tau_std": 0,
    "decay": 0,
    "decay_std": 0,
    "found": 0,
    "trusted": 0,
    "parameters": 0,
    "parameters_std": 0,
    "at_bound": 0,
    "d": -1,
    "d_std": -1,
    "h": -1,
    "psf": -1,
}


@exportable
class Estimate(Printable):
    """Sources in ascending τ, with their error bars and a verdict.

    With channels, `d`, `d_std`, `h`, `psf`, `X`, `noise_std` and `background` gain a leading axis.
    With `max_rank`, the slots after the sources are zero. On unusable input the values are zero
    and the error bars infinite.

    Attributes:
        tau: the locations, in [0, 1). Their shape is (r,), or (r, d) in d dimensions.
        d: the complex amplitudes.
        h: each point spread function in the basis. Only d·h is identifiable, so each h has norm 1
            and its largest entry is real and positive.
        psf: B·h, or the family's member, with a column for each source.
        X: the data matrix, Σ d·h·aᵀ. For a family it has one row, the fitted signal.
        tau_std: the standard errors of `tau`.
        decay: each source's decay per sample. It is zero unless the fit was damped.
        decay_std: the standard errors of `decay`.
        noise_std: the noise level over the whole record, given or estimated.
        residual: ‖y − fit‖/‖y‖, with any weights.
        result: why the answer is `ok` or not.
        d_std: the root mean square of each amplitude's complex error.
        unexplained: the share of ‖y‖ that is left as structure; 0 where only white noise is left.
        found: which slots hold a source.
        missed: whether the fit leaves out a clear source.
        missed_tau: where the strongest such source lies, or 0 if there is none.
        parameters: for a family, each source's parameters.
        parameters_std: the standard errors of `parameters`.
        at_bound: which of the `parameters` ended on a bound.
        outliers: with `robust`, the samples that were left out.
        background: with `background`, the coefficient of each of its columns.
        trusted: for each slot, whether its source is real, told from its neighbours and pinned
            down. `ok` needs all of them, and a count that is complete.
        results: for each slot, why its source is trusted or not.
        shared: with `shared`, the function g, which `psf` and `X` include. For a given Q its mean
            square is 1, and its largest sample is real and positive. A smooth g has mean 1 and no
            slope of its phase, nor of its size if damped, when weighted by the signal's power.
        h_std: from `demix` with `shared`, the RMS error of each symbol of the message `h[:, 0]`,
            once the message's one free complex factor is fitted. Its shape is (s,).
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
    h_std: Float[Array, " s"] | None = None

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
            place = np.asarray(self.missed_tau, float).round(5)
            remarks.append(f"A clear source is left out, near τ = {place}.")
        results = results_at(self.results, found_rows(self))
        rank = int(self.rank)
        title = "Estimate: 1 source" if rank == 1 else f"Estimate: {rank} sources"
        caller = "recover"
        if self.h_std is not None:
            caller = "receiver"
            if rank:
                error = np.linalg.norm(self.h_std)
                remarks.append(f"Message: {len(self.h_std)} symbols, relative error {error:.2g}.")
        return Report(title, "source", source_columns(self), self.result, remarks, results, caller)


def found_rows(estimate: Estimate) -> np.ndarray:
    """The indices of the slots that hold a source, which are always the first."""
    return np.arange(int(estimate.rank))


def trimmed(estimate: Estimate) -> Estimate:
    """The estimate without its empty slots."""
    rows = found_rows(estimate)
    kept: dict[str, Any] = {"results": results_at(estimate.results, rows)}
    for name, axis in SLOT_AXES.items():
        values = getattr(estimate, name)
        if values is not None:
            kept[name] = np.take(np.asarray(values), rows, axis)
    return dataclasses.replace(estimate, **kept)


def amplitudes(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """|d| and its error for each source that was found; with channels, the RMS over them."""
    rows = found_rows(estimate)

    def rms_over_channels(values: Any) -> np.ndarray:
        return np.sqrt(np.mean(np.abs(np.atleast_2d(values)) ** 2, 0))[rows]

    errors = np.full(estimate.d.shape, np.inf) if estimate.d_std is None else estimate.d_std
    return rms_over_channels(estimate.d), rms_over_channels(errors)


def error_columns(name: str, values: Any, errors: Any, factor: float = 1.0) -> dict[str, list[str]]:
    """Values with their errors as columns of text, by heading: one column for each axis.

    `values` and `errors` have a row for each source, and both are divided by `factor`.
    """
    values = np.atleast_2d(np.transpose(values)) / factor
    errors = np.atleast_2d(np.transpose(errors)) / factor
    headings = [name] if len(values) == 1 else [f"{name}, axis {k}" for k in "abc"[: len(values)]]
    return {
        heading: list(map(with_error, own_values, own_errors))
        for heading, own_values, own_errors in zip(headings, values, errors, strict=True)
    }


def source_columns(estimate: Estimate, shapes: bool = True) -> dict[str, list[str]]:
    """The table of sources, by heading: τ, with `shapes` any decay or parameters, d and verdict."""
    rows = found_rows(estimate)
    columns = error_columns("τ", estimate.tau[rows], estimate.tau_std[rows])
    if shapes and np.any(estimate.decay):
        columns |= error_columns("decay per sample", estimate.decay[rows], estimate.decay_std[rows])
    parameters, errors = estimate.parameters, estimate.parameters_std
    if shapes and parameters is not None and errors is not None:
        for k in range(parameters.shape[1]):
            columns |= error_columns(f"parameter {k}", parameters[rows, k], errors[rows, k])
    sizes = list(map(with_error, *amplitudes(estimate)))
    if estimate.d.ndim == 1:
        columns["|d|"] = sizes
        columns["phase (deg)"] = [f"{angle:.1f}" for angle in np.angle(estimate.d[rows], deg=True)]
    else:
        columns["rms |d|"] = sizes
    return columns | verdict_column(results_at(estimate.results, rows))


def fit_in_words(estimate: Estimate) -> str:
    """A sentence on the size of the residual, and on how much of it is structure."""
    text = f"Relative residual: {float(estimate.residual):.3g}"
    if estimate.unexplained is None:
        return f"{text}."
    return f"{text}, of which unexplained structure: {float(estimate.unexplained):.3g}."


@program(0, 1)
def present(
    slots: int, channels: bool, model: Model, summary: Summary, flags: Flags, outliers: Array | None
) -> Estimate:
    """Assemble an `Estimate` from the outcome of a solve, without its padding.

    Args:
        slots: the number of leading slots to keep.
        channels: whether the user's y had an axis of channels, which the estimate then keeps.
        model: the model before any padding.
        summary: the outcome's numbers.
        flags: its verdict.
        outliers: the samples that a robust fit left out, if there was one.
    """
    dims = model.dims
    theta = summary.theta[:slots]
    theta_std = summary.theta_std[:slots]
    h = summary.h[..., :slots]
    model_fields = model.fields(theta[:, dims:], theta_std[:, dims:], h)
    if "parameters" in model_fields:
        model_fields["at_bound"] = flags.at_bound[:slots, dims:]
    zeros = jnp.zeros((slots, dims), theta.dtype)
    by_axis: dict[str, Any] = {
        "tau": theta[:, :dims],
        "tau_std": theta_std[:, :dims],
        "decay": model_fields.pop("decay", zeros),
        "decay_std": model_fields.pop("decay_std", zeros),
        "missed_tau": flags.missed_tau,
    }
    by_channel: dict[str, Any] = {
        "d": summary.d[:, :slots],
        "d_std": summary.d_std[:, :slots],
        "h": h,
        "psf": model_fields.pop("psf")
        * (1 if summary.shared is None else summary.shared[..., None]),
        "X": summary.X[(..., *map(slice, model.shape))],
        "noise_std": summary.noise_std,
        "background": summary.background,
    }
    if dims == 1:
        by_axis = jax.tree.map(lambda values: values[..., 0], by_axis)
    if not channels:
        by_channel = jax.tree.map(lambda values: values[0], by_channel)
    return Estimate(
        **by_axis,
        **by_channel,
        **model_fields,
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
