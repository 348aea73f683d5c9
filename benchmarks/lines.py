"""NMR lines: measured spectra, multiplets, error bars and scale."""

import itertools
import json
import time
import tracemalloc
from typing import Any, NamedTuple

import numpy as np
from common import complex_noise, measured, run_sections, show, timed_command

import jax_vhl as vhl

# Regions in ppm, and the integrals that the molecule or the spectrometer gives them.
ASPIRIN = {(7.0, 7.15): 1, (7.2, 7.35): 1.07, (7.45, 7.62): 1, (7.95, 8.1): 1, (2.2, 2.4): 3}
STRYCHNINE = {
    (8.0, 8.2): 1.00, (7.0, 7.35): 2.99, (5.8, 6.0): 0.92, (4.22, 4.36): 1.16, (4.0, 4.22): 2.22,
    (3.8, 4.0): 2.24, (3.62, 3.8): 1.01, (3.05, 3.3): 3.01, (2.8, 2.98): 1.09, (2.6, 2.8): 2.02,
    (2.28, 2.44): 0.91, (1.8, 2.0): 1.74, (1.38, 1.54): 0.89, (1.2, 1.35): 0.87,
}  # fmt: skip
# NMR-EsPy's fit of three multiplets of andrographolide, in Hz from the carrier.
PUBLISHED = [
    np.array(lines) - 2000.52
    for lines in (
        [3307.3, 3309.0, 3314.1, 3315.8, 3320.9, 3322.7],
        [1153.3, 1155.6, 1157.4, 1159.8, 1166.0, 1168.5, 1170.3, 1172.6],
        [657.12, 661.28, 670.12, 674.31, 683.14, 687.31, 696.16, 700.29],
    )
]
SPINS = {"d": 1, "t": 2, "q": 3, "quint": 4, "sext": 5, "sept": 6}
PATTERNS = [(), *zip(SPINS), *map(tuple, ["dd", "dd", "dt", "td", "dq", "qd", "tt", "ddd", "ddt"])]


class Truth(NamedTuple):
    frequency: float
    area: float
    pattern: str
    couplings: np.ndarray


def simulated(
    seed: int,
    decibels: float,
    count: int = 12,
    n: int = 16384,
    apart: float = 300.0,
    shim: float = 1.0,
) -> tuple[np.ndarray, float, list[Truth]]:
    """First-order multiplets under a poor shim: y, its spacing, and the truth.

    The decibels are a one-proton singlet's height over the spectrum's noise. The first sample comes
    0.4 samples late.
    """
    rng, spacing = np.random.default_rng(seed), 1 / (apart * (count + 2))
    t, y, truth = spacing * (0.4 + np.arange(n)), np.zeros(n, complex), []
    for centre in apart * (np.arange(count) - (count - 1) / 2 + rng.uniform(-0.2, 0.2, count)):
        letters = PATTERNS[rng.integers(len(PATTERNS))]
        draws = (
            -np.sort(-rng.uniform(2, 16 - 7 * any(SPINS[x] > 3 for x in letters), len(letters)))
            for _ in itertools.count()
        )
        couplings = next(J for J in draws if (np.diff(J) < -1.5).all())
        signal = (area := rng.integers(1, 4)) * np.exp(
            np.pi * (2j * centre - rng.uniform(0.5, 1.2)) * t
        )
        for letter, J in zip(letters, couplings, strict=True):
            signal *= np.cos(np.pi * J * t) ** SPINS[letter]
        y += signal
        truth.append(Truth(centre, area, "".join(letters) or "s", couplings))
    # The field's error along the sample is a cubic, which gives each line a shoulder and a tail.
    z = np.linspace(-1, 1, 101)
    field = shim * np.polyval(rng.normal(0, 0.5, 4), z)
    g = np.exp(2j * np.pi * np.outer(t, field - field.mean())).mean(1)
    height = np.abs(np.fft.fft(g * np.exp(-np.pi * 0.8 * t), 4 * n)).max()
    noise = height * 10 ** (-decibels / 20) * (2 / n) ** 0.5 * complex_noise(rng, n)
    return y * g * np.exp(2j * np.pi * rng.random()) + noise, spacing, truth


def read(name: str) -> tuple[vhl.Measurement, vhl.Lines]:
    data = vhl.load(measured(f"bruker_{name}"))
    return data, vhl.find_lines(data.y, data.spacing, data.start)


def by_nmrglue(data: vhl.Measurement, regions: Any) -> np.ndarray:
    """Automatic phasing by ACME, the better of its two methods here, and plain integration."""
    import nmrglue

    size = 4 * len(data.y)
    hertz = np.fft.fftshift(np.fft.fftfreq(size, data.spacing))
    spectrum = np.fft.fftshift(np.fft.fft(np.r_[data.y[0] / 2, data.y[1:]], size))
    spectrum = nmrglue.proc_autophase.autops(
        spectrum * np.exp(-2j * np.pi * hertz * data.start), "acme", disp=False
    ).real
    return (
        np.array([spectrum[(hertz >= low) & (hertz <= high)].sum() for low, high in regions])
        * 2
        / size
    )


def integrals() -> None:
    """measured integrals scaled to aspirin's methyl or strychnine's sum: their errors"""
    import nmrglue

    show("spectrum", "method", "result", "largest", "median %", "worst %")
    for name, reference in (("aspirin", ASPIRIN), ("strychnine", STRYCHNINE)):
        (data, found), true = read(name), np.array([*reference.values()])
        regions = (np.array([*reference]) - data.centre_ppm) * data.carrier / 1e6
        by = slice(-1 if name == "aspirin" else 0, None)
        settings, whole = nmrglue.bruker.read(measured(f"bruker_{name}"), read_pulseprogram=False)
        whole = nmrglue.bruker.remove_digital_filter(settings, whole)
        for method, result, values in (
            ("find_lines", vhl.result_name(found.result), [found.integral(*x)[0] for x in regions]),
            (
                "nmrglue",
                "",
                by_nmrglue(vhl.Measurement(whole, None, spacing=data.spacing), regions),
            ),
        ):
            error = np.abs(np.array(values) * true[by].sum() / np.array(values)[by].sum() - true)
            show(
                name,
                method,
                result,
                error.max(),
                *(100 * f(error / true) for f in (np.median, max)),
            )


def compounds() -> None:
    """eight compounds against the spectrometer's own processing, as the command reads them"""
    with open(measured("compounds/reference.json")) as file:
        references = json.load(file)
    show("file", "result", "worst integral %", "carbons lost")
    errors: list[float] = []
    for name, reference in references.items():
        data = vhl.load(measured(f"compounds/{name}"))
        found = vhl.find_lines(data.y, data.spacing, data.start)
        if "regions" in reference:
            table = np.array(reference["regions"])
            regions = (table[:, :2] - data.centre_ppm) * data.carrier / 1e6
            ratios = np.array([found.integral(*each)[0] for each in regions]) / table[:, 2]
            off = 100 * np.abs(ratios / np.median(ratios) - 1)
            errors.extend(off)
            show(name, vhl.result_name(found.result), off.max(), "")
        else:
            apart = np.abs(np.array(reference["peaks"])[:, None] - data.ppm(found.frequency))
            show(name, vhl.result_name(found.result), "", (apart.min(1) > 0.03).sum())
    print(f"The median integral is {np.median(errors):.2f}% off.")


def published() -> None:
    """andrographolide's 22 published lines, to 0.3 Hz"""
    found = read("andrographolide")[1]
    apart = np.abs(np.concatenate(PUBLISHED)[:, None] - found.frequency)
    is_found = apart.min(1) < 0.3
    groups = [min(found.multiplets, key=lambda m: abs(m.frequency - x.mean())) for x in PUBLISHED]
    show("result", "found", "trusted", "multiplets")
    sizes = [f"{each.pattern} of {len(each.lines)}" for each in groups]
    show(
        vhl.result_name(found.result),
        is_found.sum(),
        (is_found & found.trusted[apart.argmin(1)]).sum(),
        sizes,
    )


def cold_start() -> None:
    """seconds for the whole command"""
    for name in ("aspirin", "andrographolide", "strychnine"):
        show(name, timed_command("lines", measured(f"bruker_{name}"))[0])


def patterns() -> None:
    """multiplets under a poor shim, of 25 spectra a row; and the coverage of 95% intervals"""
    show("dB", "ok", "right %", "m %", "wrong %", "error of J, Hz", "integrals covered %")
    for decibels in (30, 40, 50, 60, 80):
        names, errors, covered, ok = [], [], [], 0
        for seed in range(25):
            y, spacing, truth = simulated(100 * decibels + seed, decibels)
            found = vhl.find_lines(y, spacing)
            ok += found.ok
            for true in truth:
                near = [m for m in found.multiplets if abs(m.frequency - true.frequency) < 40]
                own = max(near, key=lambda m: m.area, default=None)
                name = own.pattern if own else "m"
                names.append(0 if name == true.pattern else 1 if name == "m" else 2)
                if not names[-1]:
                    errors += [*(own.couplings - true.couplings)]
                value, error = found.integral(true.frequency - 90, true.frequency + 90)
                covered.append(abs(value - true.area) < 1.96 * error)
        shares = 100 * np.bincount(names, minlength=3) / len(names)
        show(decibels, ok, *shares, float(np.std(errors)), 100 * np.mean(covered))


def coverage() -> None:
    """the share of 95% intervals that hold the truth, for 6 lines in each of 200 decays"""
    rng, t, hits = np.random.default_rng(0), np.arange(2048) / 1000, []
    for _ in range(200):
        hertz = np.array([300, 120, 114, -40, -200, -330]) + rng.uniform(-1, 1, 6)
        width, area = rng.uniform(2, 5, 6), rng.uniform(0.5, 2, 6)
        y = np.exp(np.pi * np.outer(t, 2j * hertz - width)) @ area + 0.1 * complex_noise(
            rng, len(t)
        )
        found = vhl.find_lines(y, 1e-3)
        k = np.abs(found.frequency - hertz[:, None]).argmin(1)
        value, error = found.integral(80, 150)
        own = [
            np.abs(getattr(found, name)[k] - true) / getattr(found, f"{name}_std")[k]
            for name, true in (("frequency", hertz), ("width", width), ("area", area))
        ]
        hits.append(
            [*np.mean(np.array(own) < 1.96, 1), abs(value - area[1:3].sum()) < 1.96 * error]
        )
    show("frequency", "width", "area", "a pair's integral")
    show(*100 * np.mean(hits, 0))


def overlap() -> None:
    """a line 1 Hz wide on one 60 Hz wide and five times as large: errors of its area in %"""
    rng, t, errors = np.random.default_rng(0), np.arange(8192) / 4000, []
    for _ in range(20):
        hertz, width = np.array([300, 300 + rng.uniform(-20, 20), -700, 1100]), [1, 60, 1, 1]
        y = (
            np.exp(np.pi * np.outer(t, 2j * hertz - width))
            @ [1, 5, 1, 1]
            * np.exp(1j * rng.normal())
        )
        y += 0.05 * complex_noise(rng, len(t))
        plain = by_nmrglue(vhl.Measurement(y, None, spacing=t[1]), [(290, 310), (-710, -690)])
        found = vhl.find_lines(y, t[1])
        errors.append(
            [found.integral(290, 310)[0] / found.integral(-710, -690)[0], plain[0] / plain[1]]
        )
    show("find_lines", "nmrglue")
    show(*100 * np.median(np.abs(np.array(errors) - 1), 0))


def scale() -> None:
    """ten times the samples, or the lines"""
    show("samples", "multiplets", "lines", "seconds", "peak MiB")
    for n, count, apart in ((16384, 12, 300), (163840, 12, 3000), (163840, 120, 300)):
        y, spacing, _ = simulated(0, 50, count, n, apart)
        start, found = time.perf_counter(), vhl.find_lines(y, spacing)
        elapsed = time.perf_counter() - start
        tracemalloc.start()
        vhl.find_lines(y, spacing)
        show(n, count, len(found.area), elapsed, tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()


if __name__ == "__main__":
    run_sections([integrals, compounds, published, cold_start, patterns, coverage, overlap, scale])
