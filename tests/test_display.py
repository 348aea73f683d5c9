import jax
import numpy as np
import pytest

import jax_vhl as vhl
from jax_vhl._core.display import with_error


def estimate(r):
    tau, zeros = (np.arange(r) + 0.5) / r, np.zeros(r)
    shapes = np.ones((1, r)), np.ones((8, r)), np.zeros((1, 8))
    rest = np.array(0.1), np.array(0.02), vhl.Result.converged
    return vhl.Estimate(tau, zeros + 2j, *shapes, zeros + 0.00123, zeros, zeros, *rest)


def test_an_estimate_prints_its_values():
    text, page = str(estimate(2)), estimate(2)._repr_html_()
    for expected in ("0.7500 ± 0.0012", "90.0", "Verdict: ok"):
        assert expected in text and expected in page
    assert page.count("<tr>") == 3


def test_long_tables_are_cut_and_batches_summarised():
    lines = str(estimate(500)).splitlines()
    assert len(lines) < 30 and lines[-3].split()[0] == "500"
    failed = jax.tree.map(lambda a: a, estimate(2))
    object.__setattr__(failed, "result", vhl.Result.poor_fit)
    batch = jax.tree.map(lambda *each: np.stack(each), estimate(2), estimate(2), failed)
    assert "batch of 3, of which 2 ok" in str(batch) and "poor_fit" in str(batch)


def test_a_solution_prints_and_a_traced_one_does_not_fail():
    solution = vhl.Solution(
        np.ones((2, 8)), np.ones((13, 3)), np.array(17), np.array(0.5), vhl.Result.max_steps
    )
    assert "17" in str(solution) and "NOT ok (max_steps)" in str(solution)
    seen = []
    jax.eval_shape(lambda each: seen.append(str(each)), solution)
    assert "Solution(" in seen[0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1234.5, 56, "1234 ± 56"), (1.2345e-9, 2e-12, "(1.2345 ± 0.0020)e-9"), (1, np.inf, "1 ± inf")],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text


def test_the_spectrum_peaks_at_the_source_in_physical_units():
    y = 2j * np.exp(-2j * np.pi * 0.5 * np.arange(8))
    for axis, label, place in [("frequency", "delay (ms)", 500), ("index", "τ", 0.5)]:
        ax = vhl.plots.spectrum(vhl.Measurement(y, np.ones((8, 1)), axis=axis), estimate(1))
        x, height = ax.lines[0].get_data()
        assert ax.get_xlabel() == label and x[height.argmax()] == place
        assert [line.get_label() for line in ax.lines] == ["data", "source 1", "fit", "residual"]
