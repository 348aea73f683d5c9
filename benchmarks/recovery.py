"""Recovery rates on exact data: python benchmarks/recovery.py [SECTION ...]"""

import collections
import csv
import itertools
import time
from pathlib import Path

import jax
import numpy as np
from common import (
    SUCCESS,
    VERSION_0_3,
    atoms,
    error,
    in_new_process,
    planted,
    problems,
    run_sections,
    show,
)

import jax_vhl as vhl
from jax_vhl._experiments import paper

TRIALS = 100


def is_determined(p: vhl.Problem) -> bool:
    """Whether least squares finds X when it is told the true τ."""
    a = atoms(p.tau, p.y.shape)
    design = (a.T[:, None] * p.B[:, :, None]).reshape(len(p.y), -1)
    return error(np.linalg.lstsq(design, p.y)[0].reshape(-1, len(a)) @ a, p.X) <= SUCCESS


def tally(s: int, rank: int, basis: str, separation: float, effort: float) -> collections.Counter:
    counts: collections.Counter = collections.Counter()
    seed = 1000 * s + 10 * rank + 2 * (basis == "dft") + int(separation)
    for p in problems(TRIALS, 64, s, rank, separation, basis, seed=seed):
        estimate = vhl.recover(p.y, p.B, rank, noise_std=0, effort=effort)
        right = error(estimate.X, p.X) <= SUCCESS
        ok = bool(estimate.ok)
        determined = is_determined(p)
        counts.update(
            trials=1,
            determined=int(determined),
            solved=int(right and determined),
            wrong_and_ok=int(ok and not right),
            right_and_not_ok=int(right and not ok),
        )
    return counts


def _grid(cells: list[tuple[int, int]], bases: list[str], effort: float) -> None:
    show("s", "r", "basis", "separation", "solved", "of", "wrong and ok", "right and not ok")
    total: collections.Counter = collections.Counter()
    worst = 1.0
    for s, rank in cells:
        for basis, separation in itertools.product(bases, (0.0, 1.0)):
            c = tally(s, rank, basis, separation, effort)
            total.update(c)
            worst = min(worst, c["solved"] / max(c["determined"], 1))
            if c["solved"] < TRIALS or c["right_and_not_ok"]:
                outcomes = c["solved"], c["determined"], c["wrong_and_ok"], c["right_and_not_ok"]
                show(s, rank, basis, separation, *outcomes)
        jax.clear_caches()
    print(f"Perfect cells are not listed. Worst cell: {worst:.1%}. In all: {dict(total)}")


def crowded() -> None:
    """n = 64, 2 ≤ s ≤ 8, rs ≤ 40, r ≤ 16, default effort"""
    cells = [(s, r) for s in range(2, 9) for r in range(1, min(16, 40 // s) + 1)]
    _grid(cells, ["dft", "gaussian"], 1)


def at_the_limit(n: int, s: int, rank: int, effort: float, trials: int) -> tuple[int, int, float]:
    """Those solved, those wrong and ok, and the mean seconds after compiling."""
    drawn, right, ok, times = problems(trials, n, s, rank, 1.0, "gaussian", seed=rank), [], [], []
    vhl.recover(drawn[0].y[::-1], drawn[0].B, rank, noise_std=0, effort=0.05)
    for p in drawn:
        start, found = time.perf_counter(), vhl.recover(p.y, p.B, rank, noise_std=0, effort=effort)
        right.append(error(found.X, p.X) <= SUCCESS)
        ok.append(bool(found.ok))
        times.append(time.perf_counter() - start)
    return sum(right), int((np.array(ok) & ~np.array(right)).sum()), float(np.mean(times))


def limit() -> None:
    """Gaussian B, a bin apart; 40 trials, and the first 8 on version 0.3.0"""
    show("n", "s", "r", "effort", "solved", "wrong and ok", "seconds", "0.3.0: solved", "seconds")
    for cell in [(64, 4, 13, 1), (64, 6, 9, 1), (128, 8, 14, 1), (64, 4, 14, 1)]:
        old = in_new_process(at_the_limit, *cell, 8, release=VERSION_0_3)[::2]
        show(*cell, *at_the_limit(*cell, 40), *old)
    show(64, 4, 14, 10, *at_the_limit(64, 4, 14, 10, 20))


def lifted() -> None:
    """the lifted solvers at s = r = 4, separation 1/n"""
    show("solver", "successes of 200 at n = 64", "median steps to 1e-6 at n = 1024")
    for name, solver, settings in [
        ("PGD", vhl.PGD, {}),
        ("ScaledCG", vhl.ScaledCG, {}),
        ("ScalGD", vhl.ScaledCG, {"conjugate": False, "step_size": 0.5, "data_weight": 1}),
    ]:
        solve = solver(4, **settings)
        right = sum(error(solve(p.y, p.B).X, p.X) <= SUCCESS for p in problems(200, 64))
        solve = solver(4, rtol=0, max_steps=300, history=True, **settings)
        errors = [solve(p.y, p.B, truth=p.X).history.error for p in problems(TRIALS, 1024)]
        steps = [np.argmax(np.append(e, 0) <= 1e-6) for e in errors]
        show(name, right, np.median(steps))


def _show_rate(name: str, cases: list[tuple]) -> None:
    right = np.zeros((len(cases), 2), bool)
    for k, (y, B, X, mask) in enumerate(cases):
        estimate = vhl.recover(y, B, 4, noise_std=0, mask=mask)
        right[k] = error(estimate.X, X) <= SUCCESS, estimate.ok
    lift = sum(error(vhl.ScaledCG(4)(y, B, mask=m).X, X) <= SUCCESS for y, B, X, m in cases)
    show(
        name,
        right[:, 0].sum(),
        lift,
        (right[:, 1] & ~right[:, 0]).sum(),
        (right[:, 0] & ~right[:, 1]).sum(),
    )


def awkward() -> None:
    """smooth bases, close sources and missing samples, at r = 4"""
    show(f"of {TRIALS}", "recover", "ScaledCG", "wrong and ok", "right and not ok")
    for name, family in [
        ("decay family", vhl.bases.decay_family(128, np.linspace(0, 0.04, 24))),
        ("Gaussian family", vhl.bases.gaussian_family(128, np.linspace(0.2, 1, 24))),
    ]:
        drawn = problems(TRIALS, 128, 3, 4, 3.0, vhl.bases.learn(family, 3))
        _show_rate(name, [(p.y, p.B, p.X, None) for p in drawn])
    close = []
    for p in problems(TRIALS, 64):
        y, X = planted(np.r_[p.tau[0], p.tau[0] + 0.1 / 64, p.tau[2:]], p.h * p.d, p.B)
        close.append((y, p.B, X, None))
    _show_rate("two sources 0.1/n apart", close)
    rng = np.random.default_rng(0)
    gappy = [(p.y, p.B, p.X, rng.permutation(256) >= 0.3 * 256) for p in problems(TRIALS, 256)]
    _show_rate("30% missing", gappy)


def planar() -> None:
    """13 × 17 samples, s = 4, r = 5, random locations: successes to 1e-6"""
    show(f"of {TRIALS}", "recover", "PGD")
    for case in ("random", "shared coordinate", "shared point spread function"):
        right = np.zeros(2, int)
        for k, p in enumerate(problems(TRIALS, (13, 17), 4, 5, None)):
            tau, h = p.tau.copy(), p.h
            if case == "shared coordinate":
                tau[3, k % 2] = tau[0, k % 2]
            if case == "shared point spread function":
                h = h[:, :1]
            y, X = planted(tau, h * p.d, p.B)
            right += [error(a.X, X) <= 1e-6 for a in (vhl.recover(y, p.B, 5), vhl.PGD(5)(y, p.B))]
        show(case, *right)


def published() -> None:
    """a seeded sample of the cells in docs/figures, solved again"""
    show("figure", "solver", "separation", "n", "s", "r", "published", "today", "of")
    folder, rng = Path(__file__).parents[1] / "docs" / "figures", np.random.default_rng(0)
    for name in ("phase_transition", "sample_count"):
        rows = list(csv.DictReader((folder / f"{name}.csv").read_text().splitlines()))
        for panel in dict.fromkeys(row["solver"] for row in rows):
            # Cells on the edge of the transition are those that a change would move.
            edge = [
                r for r in rows if r["solver"] == panel and r["successes"] not in ("0", r["trials"])
            ]
            for k in rng.choice(len(edge), 1 if panel in ("vhl", "anm") else 3, replace=False):
                row = edge[k]
                n, s, rank, trials = (int(row[key]) for key in ("n", "s", "rank", "trials"))
                cell = n, s, rank, float(row["separation"])
                solver = paper.panel_solver(panel, paper.Protocol())
                table = vhl.sweep(
                    *cell,
                    solver=solver,
                    basis=paper.PANELS[panel].basis,
                    trials=trials,
                    progress=False,
                )
                today = int(table.success.sum())
                show(name, panel, row["separation"], n, s, rank, row["successes"], today, trials)


if __name__ == "__main__":
    run_sections([lifted, awkward, planar, crowded, limit, published])
