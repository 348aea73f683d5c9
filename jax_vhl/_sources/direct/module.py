"""`DirectFit`: its arguments, the choice between the kernel and JAX, and its `Estimate`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..._core.batching import entry_point, trial_by_trial
from ..._core.checks import (
    as_array,
    check_choice,
    check_count,
    check_data,
    check_rank,
    complex_dtype,
)
from ..._core.linalg import safe_sqrt, scale
from ..._core.results import is_ok
from ..._solvers.fused import is_built
from ..arguments import inputs_of
from ..derivatives import RULES
from ..estimate import Estimate
from ..models.family import Family
from ..samples import mean_relative_variance, sample_weights
from . import fused, reference
from .derivatives import Outputs, with_derivatives
from .records import Data, Minimum


class DirectFit(eqx.Module):
    """The sources by a direct least-squares fit, for use inside a JAX program.

    It adds sources at the peaks of the residual's spectrum, and refines them by the
    Levenberg–Marquardt method. While the residual holds more than noise, it tries swaps: it adds a
    source, and removes the weakest. It compiles and runs far sooner than `recover`, since it judges
    less. It is `ok` only if the fit is plain. Otherwise the result is `unverified`, and the
    estimate is still its best fit.

    Args:
        rank: the number of sources.
        fused: whether to run in the C++ kernel. Without one, on other devices than a CPU, and in an
            exported program, the same fit runs in JAX.
        differentiate: "converged" gives derivatives wherever the fit reached a strict minimum, as
            training needs. "ok" gives them only where the result is ok. Elsewhere they are zero.
        max_swaps: the most swaps to try. Easy problems need none.
    """

    rank: int = eqx.field(static=True)
    fused: bool = eqx.field(static=True, default=True)
    differentiate: str = eqx.field(static=True, default="converged")
    max_swaps: int = eqx.field(static=True, default=32, kw_only=True)

    def __check_init__(self) -> None:
        check_count(self.rank, "rank")
        check_count(self.max_swaps, "max_swaps", least=0)
        check_choice(self.differentiate, "differentiate", RULES)
        if not isinstance(self.fused, bool | np.bool_):
            raise TypeError(f"fused must be True or False, not {self.fused!r}.")

    @entry_point
    def __call__(
        self,
        y: ArrayLike,
        B: ArrayLike,
        mask: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        init: ArrayLike | None = None,
    ) -> Estimate:
        """Fit y[j] = Σ_k d_k·exp(−2πi·τ_k·j)·(B·h_k)[j]. It jits, vmaps and differentiates.

        Args:
            y: the samples, of shape (n,) or (n_a, n_b).
            B: the basis of the point spread functions, with y's shape and a last axis of length s.
            mask: True at observed samples. The other values are ignored, even NaN.
            noise_std: √E|noise|², as one number or one for each sample. 0 means exact data, and
                None estimates it.
            init: locations to start from, such as an earlier `tau`, in place of the peaks.
        """
        if isinstance(B, Family):
            raise TypeError("DirectFit takes a basis B as an array. For a Family, use recover.")
        y, B, mask = check_data(y, B, mask)
        check_rank(self.rank, y.shape, B.shape[-1])
        if noise_std is not None:
            like_y: Any = np.broadcast_to(np.zeros((), complex_dtype(y, B)), y.shape)
            noise_std = inputs_of(like_y, y.shape, mask, noise_std).noise
        if init is not None:
            init = _checked_locations(init, self.rank, y.ndim)
        return fit_directly(self, y, B, mask, noise_std, init)


def _checked_locations(init: ArrayLike, rank: int, dims: int) -> Array:
    init = as_array(init, "init")
    wanted = (rank,) if dims == 1 else (rank, dims)
    if jnp.iscomplexobj(init):
        raise TypeError("init must be real: it holds the locations τ to start from.")
    if init.shape != wanted:
        raise ValueError(
            f"init must hold a τ for each source, in shape {wanted}, not {init.shape}."
        )
    return init


def _equally_noisy(
    y: Complex[Array, "*grid"],
    B: Complex[Array, "*grid s"],
    mask: Bool[Array, "*grid"] | None,
    noise_std: Float[Array, "*#grid"] | None,
) -> tuple[Data, Float[ArrayLike, ""]]:
    """The data, weighted to one noise level; and the record's RMS noise over that level."""
    if noise_std is None or noise_std.ndim == 0:
        return Data(y, B, mask, noise_std), 1.0
    seen = jnp.ones(y.shape, bool) if mask is None else mask
    weights, level, is_valid = sample_weights(noise_std, seen)
    y = scale(jnp.where(seen, y, 0), weights)
    B = scale(jnp.where(seen[..., None], B, 0), weights[..., None])
    level = jnp.where(is_valid, level, -1)  # which the fit reports as invalid
    return Data(y, B, mask, level), safe_sqrt(mean_relative_variance(weights))


@jax.jit
def fit_directly(
    module: DirectFit,
    y: Array,
    B: Array,
    mask: Array | None,
    noise_std: Array | None,
    init: Array | None,
) -> Estimate:
    """The module's call, for arguments that have been checked."""
    dtype, rank = complex_dtype(y, B), int(module.rank)
    real = np.finfo(dtype).dtype
    y, B = y.astype(dtype), B.astype(dtype)
    if noise_std is not None:
        noise_std = noise_std.astype(real)
    if init is not None:
        init = init.astype(real).reshape(rank, y.ndim)
    data, noise_factor = _equally_noisy(y, B, mask, noise_std)

    is_fused = module.fused and is_built()
    settings = rank, int(module.max_swaps)
    if is_fused:
        answer = trial_by_trial(reference.fit, *settings, data, init, kernel=fused.fit)
        sources = answer.tau, answer.coefficients
        X = trial_by_trial(reference.data_matrix, *sources, B, kernel=fused.data_matrix)
        psf = trial_by_trial(reference.psfs, answer.h, B, kernel=fused.psfs)
    else:
        answer = reference.fit(*settings, data, init)
        sources = answer.tau, answer.coefficients
        X = reference.data_matrix(*sources, B)
        psf = reference.psfs(answer.h, jax.lax.stop_gradient(B))

    ok = is_ok(answer.result)
    is_differentiable = ok if module.differentiate == "ok" else answer.is_minimum
    minimum = Minimum(data, *sources, is_differentiable)
    values = Outputs(answer.d, answer.h, X, psf, answer.errors)
    tau, (d, h, X, psf, errors) = with_derivatives(minimum, values, B, is_fused)

    def by_axis(array: Array) -> Array:
        """An `Estimate` of 1-D data has no axis of length 1 for τ's one coordinate."""
        return array[..., 0] if y.ndim == 1 else array

    no_decay = jnp.zeros(by_axis(tau).shape, real)
    return Estimate(
        tau=by_axis(tau),
        d=d,
        h=h,
        psf=psf,
        X=X,
        tau_std=by_axis(errors.tau_std),
        decay=no_decay,
        decay_std=no_decay,
        noise_std=errors.noise_std * noise_factor,
        residual=errors.residual,
        result=answer.result,
        d_std=errors.d_std,
        unexplained=errors.unexplained,
        found=jnp.ones(rank, bool),
        missed=answer.missed,
        missed_tau=by_axis(answer.missed_tau),
        trusted=jnp.broadcast_to(ok, rank),
        results=jax.tree.map(lambda code: jnp.broadcast_to(code, rank), answer.result),
    )
