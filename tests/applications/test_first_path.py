import csv
import json
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import scipy.signal
import scipy.stats
from outputs import assert_is_a_picture

import jax_vhl as vhl
from jax_vhl._applications.echoes.onset import find_onset
from jax_vhl._applications.echoes.timing import _log_likelihoods
from jax_vhl._applications.echoes.tones import fit_tones


def shape(t):
    return np.exp(-(((t - 6) / 1.2) ** 2) / 2) + 0j


PULSE = shape(np.arange(13))


def channel(rng, delays, sizes=(1, 0.6, 0.5), noise=0.005, n=128):
    turned = np.array(sizes) * np.exp(2j * np.pi * rng.random(len(sizes)))
    echoes = turned @ shape(np.arange(n) - np.array(delays)[:, None])
    return echoes + noise * ref.complex_normal(rng, n)


def verdict(found):
    return vhl.result_name(found.first_result)


def assert_first_path(found, delay, tolerance):
    assert verdict(found) == "converged"
    assert abs(found.first - delay) < tolerance


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_onset_is_where_the_pulse_leaves_the_noise(offset):
    trace = channel(np.random.default_rng(0), [40, 60, 80]) + offset
    assert find_onset(trace, np.ones(128, bool), 3, 60).sample in (42, 43)


def test_slowly_varying_noise_has_no_onset():
    white = np.random.default_rng(0).normal(size=(200, 300))
    red = scipy.signal.lfilter([1], [1, -0.9], white)[:, 44:]
    onsets = [find_onset(y, np.ones(256, bool), 3, 60) for y in red]
    assert sum(each is not None for each in onsets) <= 1


def test_tones_in_the_noise_are_not_a_first_path():
    rng = np.random.default_rng(0)
    tones = np.exp(2j * np.pi * np.outer([0, -1 / 8, 1 / 8, 1 / 4], np.arange(128)))
    for _ in range(10):
        trace = channel(rng, [70, 76, 85]) + 0.015 * ref.complex_normal(rng, 4) @ tones
        assert_first_path(vhl.find_echoes(trace, pulse=PULSE), 70, 0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_arrival_before_a_crowd_is_timed(seed):
    def wavelet(t):
        return -t / 8 * np.exp(-((t / 8) ** 2) / 2)

    rng, t = np.random.default_rng(seed), np.arange(640)
    crowd = rng.normal(size=80) @ wavelet(t - rng.uniform(90, 660, (80, 1)))
    trace = 0.4 * wavelet(t - 65) + crowd + rng.normal(0, 0.01, 640)
    assert_first_path(vhl.find_echoes(trace, pulse=wavelet(np.arange(60) - 30.0)), 35, 3)


def test_a_first_path_within_the_leakage_of_the_next_is_timed():
    rng = np.random.default_rng(0)
    for _ in range(5):
        trace = channel(rng, [30, 35, 60], [0.03, 1, 0.5], noise=3e-4)
        assert_first_path(vhl.find_echoes(trace, pulse=PULSE), 30, 0.3)


def test_a_learnt_pulse_does_not_take_in_the_first_path():
    rng = np.random.default_rng(0)
    verdicts = []
    for first in 30 + rng.random(12):
        delays = first + np.array([0, 3.5, 9, 17, 30])
        found = vhl.find_echoes(channel(rng, delays, [0.4, 1, 0.6, 0.3, 0.15], noise=0.01))
        verdicts.append(verdict(found))
        assert abs(found.first - (first + 6)) < 1.5 or verdict(found) != "converged"
    assert verdicts.count("converged") >= 8


def test_a_first_path_that_leaves_a_shoulder_on_the_learnt_pulse_is_seldom_passed_over():
    rng = np.random.default_rng(1)
    errors = []
    for _ in range(200):
        first = 30 + rng.random()
        delays = first + np.array([0, rng.uniform(3, 5), 9, 17, 30])
        found = vhl.find_echoes(channel(rng, delays, [0.4, 1, 0.6, 0.3, 0.15], noise=0.01))
        if verdict(found) == "converged":
            errors.append(abs(found.first - (first + 6)))
    assert len(errors) >= 170
    assert np.mean(np.array(errors) > 2) < 0.03


@pytest.mark.parametrize("noise", [0.001, 0.03])
@pytest.mark.parametrize(
    "envelope",
    [
        pytest.param(lambda t: np.exp(-(t**2) / 8), id="gaussian"),
        pytest.param(lambda t: 1 / (1 + t**2 / 4), id="lorentzian"),
        pytest.param(lambda t: np.exp(-np.abs(t) / 3), id="exponential"),
    ],
)
def test_noise_and_long_tails_are_not_taken_for_a_shoulder(envelope, noise):
    rng = np.random.default_rng(0)
    for delay in 50 + rng.random(8):
        trace = envelope(np.arange(160) - delay) + noise * ref.complex_normal(rng, 160)
        assert_first_path(vhl.find_echoes(trace), delay, 1)


def test_the_error_bar_allows_for_a_path_that_is_not_resolved():
    rng = np.random.default_rng(0)
    traces = [channel(rng, [60, 60 + rng.uniform(0.3, 2.5), 66]) for _ in range(40)]
    found = [vhl.find_echoes(trace, pulse=PULSE) for trace in traces]
    errors = np.array([abs(each.first - 60) for each in found])
    assert np.median(errors) < 0.1
    assert np.mean(errors < 2 * np.array([each.first_std for each in found])) >= 0.8


def test_the_likelihood_of_a_delay_is_that_of_a_dense_gaussian():
    rng = np.random.default_rng(0)
    values, paths, roots = (
        rng.normal(size=6),
        rng.normal(size=(4, 2, 6)),
        rng.normal(size=(3, 6, 9)),
    )
    covariances = roots @ roots.swapaxes(1, 2)
    dense = [
        [
            scipy.stats.multivariate_normal(cov=(other + path.T @ path) / 2).logpdf(values)
            for path in paths
        ]
        for other in covariances
    ]
    constant = -3 * np.log(np.pi)
    np.testing.assert_allclose(_log_likelihoods(values, paths, covariances) + constant, dense)


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_tones_of_the_lead_in_are_continued_under_the_first_path(part):
    rng, t = np.random.default_rng(0), np.arange(140)
    steady = part(0.5 + np.exp(0.71j * t) + 0.7j * np.exp(-1.9j * t))
    lead_in = np.r_[0:50, 60:128]
    tones = fit_tones(lead_in, (steady + part(0.2 * ref.complex_normal(rng, 140)))[lead_in])
    assert np.abs(tones(t[128:]) - steady[128:]).max() < 0.2


def test_an_echo_in_a_transmitters_ring_down_is_not_taken_for_noise(measured):
    """The notch's echo, near 6.5 µs, is plain to the eye under the middle of the array."""
    for trace in np.load(measured / "ultrasound_64_elements.npz")["y"][[27, 33, 40]]:
        assert vhl.find_echoes(trace, 0.04, gate=(5, None)).first < 7


def test_a_chirp_under_the_noise_is_a_first_path():
    rng, t = np.random.default_rng(0), np.arange(200)
    chirp = np.hanning(200) ** 0.5 * np.exp(1j * np.pi * 0.002 * (t - 100) ** 2)
    trace = ref.complex_normal(rng, 1200)
    trace[300:500] += 0.9 * chirp
    trace[700:900] += 10 * chirp
    assert_first_path(vhl.find_echoes(trace, pulse=chirp), 300, 1)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda y: np.r_[np.zeros(20), y[20:]], id="padded"),
        pytest.param(lambda y: np.round(40 * y), id="quantised"),
        pytest.param(lambda y: y + 0.3 * np.linspace(0, 1, 128) ** 2, id="drifting"),
    ],
)
def test_an_odd_lead_in_is_still_noise(spoil):
    rng = np.random.default_rng(0)
    for _ in range(5):
        found = vhl.find_echoes(spoil(channel(rng, [50, 70, 90])), pulse=PULSE)
        assert_first_path(found, 50, 0.2)


def test_exact_data_have_their_first_path():
    trace = channel(np.random.default_rng(0), [50.3, 70, 90], noise=0)
    assert_first_path(vhl.find_echoes(trace, pulse=PULSE), 50.3, 1e-3)


@pytest.mark.parametrize("first", [-7.5, -5.3])
def test_a_later_echo_does_not_pass_for_one_that_the_start_cuts_off(first):
    trace = channel(np.random.default_rng(0), [first, 20, 55])
    assert verdict(vhl.find_echoes(trace, pulse=PULSE)) == "first_path_unsure"


@pytest.mark.parametrize("gap", [slice(25, 50), slice(0, 50)])
def test_a_later_echo_does_not_pass_for_one_in_a_gap(gap):
    trace = channel(np.random.default_rng(0), [32, 60, 80])
    trace[gap] = np.nan
    assert verdict(vhl.find_echoes(trace, pulse=PULSE)) == "first_path_unsure"


def test_a_gap_after_the_first_path_casts_no_doubt():
    trace = channel(np.random.default_rng(0), [32, 60, 80])
    trace[55:75] = np.nan
    assert_first_path(vhl.find_echoes(trace, pulse=PULSE), 32, 0.1)


@pytest.mark.parametrize("pulse", [None, PULSE], ids=["learnt", "given"])
@pytest.mark.parametrize("colour", [[1], PULSE], ids=["white", "coloured"])
def test_complex_noise_has_no_trusted_echo(pulse, colour):
    rng = np.random.default_rng(0)
    for _ in range(30):
        noise = np.convolve(ref.complex_normal(rng, 140), colour, "valid")
        assert not vhl.find_echoes(noise, pulse=pulse).trusted.any()


@pytest.mark.parametrize("seed", range(4))
def test_side_lobes_are_not_trusted_as_paths(seed):
    rng, tones = np.random.default_rng(seed), np.arange(-26, 27)
    delays = np.array([60, 82, 107]) + rng.random(3)
    gains = np.array([1, 0.6, 0.35]) * np.exp(2j * np.pi * rng.random(3))
    lags = np.arange(256)[:, None] - delays
    trace = np.exp(2j * np.pi * lags[..., None] * tones / 256).mean(-1) @ gains
    found = vhl.find_echoes(trace + 0.004 * ref.complex_normal(rng, 256))
    distances = np.abs(found.time[found.trusted, None] - delays)
    assert (distances.min(1) < 2.5).all()
    assert (distances.min(0) < 2.5).all()


@pytest.mark.slow
@pytest.mark.parametrize(("is_given", "least_right"), [(True, 0.97), (False, 0.9)])
def test_whole_radio_records_agree_with_the_chip(measured, is_given, least_right):
    archive = np.load(measured / "uwb_accumulators.npz")
    pulse = np.load(measured / "uwb_channels.npz")["pulse"] if is_given else None
    found = [vhl.find_echoes(y, pulse=pulse) for y in archive["y"][::3]]
    peaks = np.array([each.first for each in found]) + (4 if is_given else 0)
    off = np.abs(peaks - archive["first_path"][::3])
    ok = np.array([verdict(each) == "converged" for each in found])
    assert np.mean(ok & (off <= 2)) >= least_right
    assert off[ok].max() <= 6


def test_each_trace_of_a_file_has_its_own_gaps_and_its_own_errors(run):
    rng = np.random.default_rng(0)
    traces = np.array([channel(rng, [32, 60, 80]) for _ in range(6)])
    traces[0] = np.nan
    traces[2, 25:50] = np.nan
    traces[4, 17] = np.inf
    np.save("y.npy", traces)
    np.save("pulse.npy", PULSE)
    words = "echoes y.npy --channels rows --pulse pulse.npy --first"
    status, printed, _ = run(words, "--out first.csv --plot first.png")
    rows = list(csv.DictReader(Path("first.csv").read_text().splitlines()))
    assert status == 1
    assert [row["ok"] for row in rows] == ["False", "True"] * 3
    assert [float(row["location"]) for row in rows[1::2]] == pytest.approx([32] * 3, abs=0.1)
    assert "namely 4: Sample 17 of the trace is not finite" in printed
    assert "Traces that are ok: 3 of 6." in printed
    assert "3 of 6" in json.loads(run(words, "--json")[1])["message"]
    assert_is_a_picture("first.png")
