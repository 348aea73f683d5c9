"""The direct fit in JAX alone: what the kernel must agree with, and what other devices run.

It is built from `recover`'s own model, dense fit and error bars. Each function here has a twin of
the same name in `fused.py`, except `errors`, which serves only for derivatives.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.batching import trial_by_trial
from ..._core.lapack import solve_triangular
from ..._core.linalg import matmul, safe_sqrt, scale
from ..._core.results import Result, first_that_holds
from ..._core.transforms import select
from ..._operators.exponentials import Folding, exponential_tables, synthesise
from ..fit.information import Information
from ..fit.refinement import SourceFit, Step
from ..models.base import Sources
from ..models.subspace import Subspace
from ..problem import FitProblem, bind
from ..samples import Inputs
from ..search.rivals import Rivals
from ..strategy import dense
from ..verdict.diagnostics import white_noise_diagnostics
from ..verdict.summary import Summary, summarise, uncertainty
from . import checks
from .records import Answer, Data, Errors, Minimum
from .search import BestSources, search


def _bound(data: Data) -> FitProblem:
    model = Subspace(data.B)
    if data.noise_std is None:
        inputs = Inputs(data.y, data.mask)
    else:
        inputs = Inputs(data.y, data.mask, data.noise_std, noise_known=True)
    return bind(model, inputs, dense(model))


def _evaluated(problem: FitProblem, sources: Sources) -> SourceFit:
    return problem.fitter.evaluate(problem, sources, problem.atoms.at(sources.theta), 0.0)


def _summary(problem: FitProblem, fit: SourceFit, fisher: Information) -> Summary:
    """The sources in the user's units, with the error bars that white noise gives them."""
    zeros = jnp.zeros_like(fit.sources.theta)
    no_rivals = Rivals(zeros[:, 0], zeros[:, 0], zeros, 1 + zeros[:, 0])
    diagnostics = white_noise_diagnostics(problem, fit)
    return summarise(problem, fit, uncertainty(problem, fit, fisher, diagnostics, no_rivals))


def _errors_in(summary: Summary) -> Errors:
    return Errors(
        summary.theta_std,
        summary.d_std[0],
        summary.noise_std[0],
        summary.residual,
        summary.unexplained,
    )


def _search(rank: int, max_swaps: int, data: Data, init: Array | None) -> BestSources:
    return search(_bound(data), rank, max_swaps, init)


def fit(rank: int, max_swaps: int, data: Data, init: Float[Array, "r dims"] | None) -> Answer:
    # The checks stand outside the loop over trials, so that JAX drops those that nobody reads.
    found = trial_by_trial(_search, rank, max_swaps, data, init)
    problem = _bound(lax.stop_gradient(data))
    if init is not None:
        result = problem.samples.result
        result = Result.where(jnp.isfinite(init).all(), result, Result.nonfinite_input)
        problem = problem._replace(samples=problem.samples._replace(result=result))
    best = _evaluated(problem, found.sources)
    fisher = problem.fitter.information(problem, best)
    summary = _summary(problem, best, fisher)
    residual = checks.check_residual(problem, best, fisher)

    is_usable = (problem.result == Result.converged) & jnp.isfinite(best.cost)
    is_minimum = is_usable & found.has_converged & checks.is_strict_minimum(problem, best, fisher)
    is_plain = is_minimum & residual.is_plain & ~checks.may_have_rivals(problem, best)
    is_plain &= checks.is_well_determined(problem, best, fisher, summary)
    unexplained = jnp.where(is_usable, safe_sqrt(residual.structure), 0)
    return Answer(
        tau=found.sources.theta,
        coefficients=summary.d[0] * summary.h[0],
        d=summary.d[0],
        h=summary.h[0],
        errors=_errors_in(summary)._replace(unexplained=unexplained),
        missed=is_usable & residual.missed,
        missed_tau=jnp.where(is_usable, residual.missed_tau, 0),
        is_minimum=is_minimum,
        result=first_that_holds(
            (problem.result != Result.converged, problem.result),
            (~is_usable, Result.diverged),
            (is_plain, Result.converged),
            otherwise=Result.unverified,
        ),
    )


def data_matrix(
    tau: Float[Array, "r dims"], coefficients: Complex[Array, "s r"], B: Complex[Array, "*grid s"]
) -> Complex[Array, "s *grid"]:
    """X = Σ_k c_k·a_kᵀ. B gives only the shape."""
    folding = Folding.of(B.shape[:-1])
    parts = synthesise(coefficients.T, exponential_tables(tau, folding), folding)
    return folding.unfold(lax.complex(*jnp.split(parts, 2)))


def psfs(h: Complex[Array, "s r"], B: Complex[Array, "*grid s"]) -> Complex[Array, "*grid r"]:
    """B·h. An entry of B that is not finite, as at a missing sample, counts as zero."""
    return matmul(jnp.where(jnp.isfinite(B), B, 0), h)


def _to_user(problem: FitProblem, tau: Array) -> Complex[Array, "s s"]:
    """The constant, upper triangular matrix that takes working coefficients to the user's."""
    return scale(problem.atoms.to_user(tau)[0], problem.samples.unit[0])


def _working_sources(problem: FitProblem, tau: Array, coefficients: Array) -> Sources:
    working = solve_triangular(_to_user(problem, tau), coefficients, lower=False)
    return Sources(tau, working.T[None], jnp.ones(len(tau), bool), None)


def errors(data: Data, tau: Float[Array, "r dims"], coefficients: Complex[Array, "s r"]) -> Errors:
    """The `Errors` of these sources, as differentiable formulas. `unexplained` is just zero."""
    problem = _bound(data)
    best = _evaluated(problem, _working_sources(problem, tau, coefficients))
    return _errors_in(_summary(problem, best, problem.fitter.information(problem, best)))


def push_forward(at: Minimum, dy: Array | None, dB: Array | None) -> tuple[Array, Array]:
    """The tangents of τ and the coefficients, for tangents of y and B. None stands for zero.

    The cost's gradient is zero at a minimum, whatever the data. So the sources make up for the
    change of that gradient by one Newton step, with the true Hessian.
    """
    # Where there is no derivative, all is gated on the way in and out, so that no NaN crosses over.
    flows = at.is_differentiable
    at = select(flows, at, lax.stop_gradient(at))
    problem = _bound(at.data)
    sources = _working_sources(problem, at.tau, at.coefficients)
    tables = problem.atoms.at(at.tau)

    def descent(changed: dict[str, Array]) -> Step:
        """Minus half the gradient of the cost, at the same sources but for other data."""
        other = _bound(at.data._replace(**changed))
        products = other.atoms.correlations(tables, other.residual(sources, tables))[0]
        along_tau = (products[0, 1:] * sources.coefficients.conj()).real.sum(-1).T
        return Step(along_tau, products[:, 0])

    tangents = {name: each for name, each in [("y", dy), ("B", dB)] if each is not None}
    tangents = {name: jnp.where(flows, each, 0) for name, each in tangents.items()}
    primals = {name: getattr(at.data, name) for name in tangents}
    change = jax.jvp(descent, (primals,), (tangents,))[1]
    free = jnp.ones(at.tau.shape, bool)
    step = problem.fitter.precondition(problem, _evaluated(problem, sources), free)(change)
    dtau = step.theta / problem.units
    dcoefficients = matmul(_to_user(problem, at.tau), step.coefficients[0].T)
    return jnp.where(flows, dtau, 0), jnp.where(flows, dcoefficients, 0)
