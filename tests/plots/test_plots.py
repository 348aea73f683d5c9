import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from outputs import made_up_estimate

import jax_vhl as vhl


def test_phase_transition_tells_failures_from_cells_not_run():
    rows = [(1, 1, True), (1, 1, False), (1, 2, False), (2, 1, True)]
    ax = Figure().subplots()
    table = np.rec.fromrecords(rows, names="s,rank,success")
    assert vhl.plots.phase_transition(table, ax=ax) is ax
    assert_array_equal(ax.collections[0].get_array().filled(-1), [[0.5, 0], [1, -1]])


def test_estimates_are_drawn_in_physical_units():
    y = 2 * np.exp(-2j * np.pi * 0.25 * np.arange(85)) + np.exp(-2j * np.pi * 0.6 * np.arange(85))
    data = vhl.Measurement(y, vhl.bases.constant(85), axis="frequency", spacing=1e7)
    estimate = vhl.recover(data.y, data.B, 2)
    ax = vhl.plots.sources(estimate, data)
    assert ax.get_xlabel() == "delay (ns)"
    assert_allclose([bar.lines[0].get_xydata()[0] for bar in ax.containers], [[25, 2], [60, 1]])
    assert_allclose(vhl.plots.fit(data, estimate).lines[1].get_ydata(), y.real, atol=1e-9)
    assert vhl.plots.psfs(estimate, data).get_xlabel() == "frequency (MHz)"


def test_the_spectrum_peaks_at_the_source_in_physical_units():
    y = 2j * np.exp(-2j * np.pi * 0.5 * np.arange(8))
    for axis, label, place in [("frequency", "delay (ms)", 500), ("index", "τ", 0.5)]:
        ax = vhl.plots.spectrum(vhl.Measurement(y, np.ones((8, 1)), axis=axis), made_up_estimate(1))
        x, height = ax.lines[0].get_data()
        assert ax.get_xlabel() == label
        assert x[height.argmax()] == place
        assert [line.get_label() for line in ax.lines] == ["data", "source 1", "fit", "residual"]
