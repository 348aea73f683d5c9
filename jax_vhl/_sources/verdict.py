"""Whether a finished fit can be trusted, and if not, why."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.linalg import abs2, is_double
from .._core.results import Result, first_that_holds, is_ok
from .fit.information import Information, singular_limit
from .search import Found
from .survey import Survey
from .task import Task
from .thresholds import allowed_cost, resolvable

# A rival within this many noise variances of the best cost is over e⁻⁴ times as likely.
RIVAL_MARGIN = 4.0
# The relative error of X that rounding may cause before we call the precision too low.
ROUNDING_LIMIT = 1e-3
# In widths.
TOUCHING = 0.02
# With under this share of the samples to spare, wrong sources can leave a noise-like residual.
CROWDED_SHARE = 1 / 3


def verdict(
    task: Task, found: Found, known: Information, seen: Survey, route_result: Result
) -> Result:
    """`route_result` is that of the solver or the counter that gave the start."""
    fit, samples, rivals = found.fit, task.samples, found.rivals
    theta, _, active = fit.sources

    def of_any(flags: Bool[Array, " r"]) -> Bool[Array, ""]:
        return (flags & active).any()

    # Comparisons are written so that NaN counts against the fit.
    freedom, variance = task.freedom(fit.sources), resolvable(task, seen.bar_variance)[:, None]
    inflation = jnp.where(active, known.inflation, 0).sum()
    singular = ~(inflation < singular_limit(theta))
    weak = ~(known.worth > seen.threshold)
    pinned = (variance * known.variance < (fit.width / 2) ** 2) & (
        known.variance * known.sensitivity < singular_limit(theta)
    )

    apart = task.apart(theta, theta[known.nearest])
    has_neighbour = active[known.nearest] & (active.sum() > 1)
    distance = jnp.where(has_neighbour, (apart / fit.width).max(1), jnp.inf)
    told_apart = (apart**2 > 4 * variance * known.gap_variance).any(1)
    merged = (distance < 0.5) & (~told_apart | weak & weak[known.nearest])
    # On exact data a spare source creeps up on a real one, and the cost falls ever more slowly.
    creeping = (distance < TOUCHING) & ((known.worth < samples.exact**2) | ~found.converged)

    allowed = allowed_cost(task, freedom)
    rivalled = rivals.cost <= fit.cost + RIVAL_MARGIN * resolvable(task, seen.variance)
    atoms = jnp.maximum(active.sum() * task.model.s, 1)
    rounding_error = samples.rounding / 2 * jnp.sqrt(inflation / atoms)
    noise_error = jnp.sqrt(inflation * fit.cost / jnp.maximum(freedom, 0.5))
    imprecise = (rounding_error > jnp.maximum(ROUNDING_LIMIT, noise_error)) & (not is_double(theta))
    explained, signal = fit.cost <= allowed, abs2(samples.without_background(samples.y)).sum()
    objection = task.atoms.objection(fit.sources, variance[:, 0])
    is_count = (route_result == Result.too_many_sources) | (route_result == Result.unexplained)
    return first_that_holds(
        (task.result != Result.converged, task.result),
        (freedom <= 0, Result.too_few_samples),
        (~is_ok(route_result) & (is_count | ~explained), route_result),
        (imprecise & (samples.rounding / 2 > ROUNDING_LIMIT), Result.low_precision),
        (samples.noise_known & jnp.isfinite(fit.cost) & ~explained, Result.poor_fit),
        (singular & of_any(distance < TOUCHING), Result.merged_sources),
        (singular, Result.not_unique),
        (seen.structure > signal / 2, Result.unexplained),
        (of_any(merged | creeping), Result.merged_sources),
        (of_any(weak), Result.weak_source),
        (of_any(~pinned[:, : task.model.pinned].all(1)), Result.shift_absorbed),
        (rivalled & (rivals.distance < 0.75), Result.shift_absorbed),
        (rivalled, Result.ambiguous),
        (objection != Result.converged, objection),
        (imprecise, Result.low_precision),
        (~found.converged, Result.max_steps),
        ((freedom < CROWDED_SHARE * task.observed) & ~explained, Result.unconfirmed),
        otherwise=Result.converged,
    )
