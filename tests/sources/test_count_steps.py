"""The steps of a count, one at a time: fit, assess, prune, grow, and choose the next phase."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import jax_vhl as vhl
from jax_vhl._core.results import ADVICE, result_message
from jax_vhl._sources.arguments import inputs_of, model_of
from jax_vhl._sources.fit.refinement import FitSettings, refine
from jax_vhl._sources.job import Job, resized
from jax_vhl._sources.problem import bind
from jax_vhl._sources.search import counting
from jax_vhl._sources.search.counting import Phase
from jax_vhl._sources.strategy import dense

N, TAU, NO = 64, np.array([0.2, 0.5, 0.8]), np.False_
Y = ref.signal(TAU, np.array([[3, 2, 1]]), (N,))[0]
Y = Y + 0.05 * ref.complex_normal(np.random.default_rng(0), N)


@jax.jit
def one_turn(tau, active):
    y, model = model_of(Y, np.ones(N), False, False)
    job = Job(model, inputs_of(y, (N,), None, None))
    problem = bind(model, job.inputs, dense(model))
    start = resized(job.seeded(tau[:, None])._replace(active=active), 8)
    fit = refine(problem, problem.fitter.blank(problem, start), FitSettings(0.0, 1e-9, 30))[0]
    now = counting.assess(problem, fit, job.blank(1).floor, jnp.int32(0), NO, NO)
    grown = counting.grow(problem, fit.sources, now.peaks, now.is_promising, jnp.int32(8))
    return fit.sources, now, counting.prune(problem, fit, now.margins, NO), grown


def turn(*tau):
    with jax.numpy_rank_promotion("allow"):
        return one_turn(np.resize([*tau, 0.0], 4), np.arange(4) < len(tau))


def places(sources):
    return np.sort(np.asarray(sources.theta[:, 0])[np.asarray(sources.active)])


def test_the_fit_moves_sources_to_their_places():
    np.testing.assert_allclose(places(turn(*TAU + 0.3 / N)[0]), TAU, atol=0.02 / N)


def test_growth_adds_what_is_missing_and_none_of_its_sidelobes():
    np.testing.assert_allclose(places(turn(0.2)[3]), TAU, atol=0.2 / N)
    assert len(places(turn(*TAU)[3])) == 3


def test_pruning_drops_a_spare_source_and_no_other():
    fitted, now, pruned, _ = turn(*TAU, 0.35)
    assert len(places(fitted)) == 4
    assert (now.margins < 1).sum() == 1
    np.testing.assert_allclose(places(pruned), TAU, atol=0.02 / N)


@pytest.mark.parametrize(
    ("tau", "phase", "following"),
    [
        (TAU[:1], Phase.GROW, {Phase.GROW}),
        (TAU, Phase.GROW, {Phase.EXPLORE, Phase.SETTLE}),
        ((*TAU, 0.35), Phase.PRUNE, {Phase.PRUNE}),
        (TAU, Phase.PRUNE, {Phase.SETTLE}),
        (TAU, Phase.SETTLE, {Phase.DONE}),
    ],
)
def test_the_phases_follow_from_what_is_left(tau, phase, following):
    last = counting.Schedule(*map(jnp.array, (phase.value, 0, 1, -1, np.inf)))
    schedule, _ = counting.advance(last, turn(*tau)[1], len(tau), 1.0, jnp.array(True))
    assert Phase(int(schedule.phase)) in following


@pytest.mark.parametrize("caller", ["spots", "echoes", "lines"])
def test_an_application_is_never_told_to_use_recovers_arguments(caller):
    for name in ADVICE["recover"] | ADVICE[caller]:
        message = result_message(getattr(vhl.Result, name), caller)
        assert not any(word in message for word in ("rank", "noise_std", "basis", "effort"))
    assert "max_rank" in result_message(vhl.Result.too_many_sources, "recover")


@pytest.mark.slow
def test_most_problems_are_solved_where_the_unknowns_all_but_fill_the_samples():
    solved = 0
    for key in jax.random.split(jax.random.key(0), 12):
        p = vhl.simulate(key, 64, 4, 13, basis="gaussian")
        e = vhl.recover(p.y, p.B, 13, noise_std=0)
        is_right = np.linalg.norm(e.X - p.X) < 1e-3 * np.linalg.norm(p.X)
        assert bool(e.ok) == is_right
        solved += is_right
    assert solved >= 8
