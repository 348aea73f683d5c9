import dataclasses

import jax
import numpy as np
import pytest
from outputs import made_up_estimate

import jax_vhl as vhl
from jax_vhl._core.display import with_error


def test_an_estimate_prints_its_values():
    text, page = str(made_up_estimate(2)), made_up_estimate(2)._repr_html_()
    for expected in ("0.7500 ± 0.0012", "90.0", "Verdict: ok"):
        assert expected in text
        assert expected in page
    assert page.count("<tr>") == 3


def test_a_source_that_is_left_out_is_pointed_at():
    whole = made_up_estimate(2)
    short = dataclasses.replace(whole, missed=np.True_, missed_tau=np.array(0.4))
    assert "left out" not in str(whole)
    assert "left out, near τ = 0.4." in str(short)


def test_long_tables_are_cut_and_batches_summarised():
    lines = str(made_up_estimate(500)).splitlines()
    assert len(lines) < 30
    assert lines[-3].split()[0] == "500"
    failed = jax.tree.map(lambda a: a, made_up_estimate(2))
    object.__setattr__(failed, "result", vhl.Result.poor_fit)
    batch = jax.tree.map(
        lambda *each: np.stack(each), made_up_estimate(2), made_up_estimate(2), failed
    )
    assert "batch of 3, of which 2 ok" in str(batch)
    assert "poor_fit" in str(batch)


def test_a_solution_prints_and_a_traced_one_does_not_fail():
    solution = vhl.Solution(
        np.ones((2, 8)), np.ones((13, 3)), np.array(17), np.array(0.5), vhl.Result.max_steps
    )
    assert "17" in str(solution)
    assert "NOT ok (max_steps)" in str(solution)
    seen = []
    jax.eval_shape(lambda each: seen.append(str(each)), solution)
    assert "Solution(" in seen[0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1234.5, 56, "1234 ± 56"), (1.2345e-9, 2e-12, "(1.2345 ± 0.0020)e-9"), (1, np.inf, "1 ± inf")],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
