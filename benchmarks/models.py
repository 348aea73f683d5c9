"""Families, channels and demixing: python benchmarks/models.py [SECTION ...]"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import command, error, measured, misses, problems, rms, run_sections, seconds, show

import jax_vhl as vhl

TRIALS = 150


def resonance(p: Any) -> Any:
    """A family that the package does not ship: the response of a resonator."""
    return 1 / (1 + 1j * (jnp.arange(128) / 128 - p[0]) / p[1])


def families() -> None:
    """n = 128, 3 sources 4 bins apart, 30 dB"""
    show("family", "RMS error of τ / bound", "95% intervals cover τ", "the parameters", "ok", "of")
    for name, family in [
        ("Voigt, each part 0.5 to 2.5 bins", vhl.families.voigt(128, (0.25, 2.75), (0.25, 2.75))),
        ("chirp", vhl.families.chirp(128)),
        ("resonator", vhl.Family(resonance, [0.2, 0.1], [0.8, 0.5])),
    ]:
        errors, bounds, of_tau, of_parameters, ok = [], [], [], [], 0
        for p in problems(TRIALS, 128, 1, 3, 4.0, family, 30):
            e = jax.device_get(vhl.recover(p.y, family, 3))
            match = np.abs((e.tau[None] - p.tau[:, None] + 0.5) % 1 - 0.5).argmin(1)
            errors.append(misses(e.tau, p.tau)[:, 0])
            truth = p.tau, p.d, p.h, family, p.noise_std
            bounds.append(vhl.cramer_rao_bound(*truth, parameters=p.parameters))
            of_tau.append(np.abs(errors[-1]) < 1.96 * e.tau_std[match])
            miss = np.abs(e.parameters[match] - p.parameters)
            of_parameters.append(miss < 1.96 * e.parameters_std[match])
            ok += bool(e.ok)
        covered = ", ".join(f"{share:.1%}" for share in np.mean(of_parameters, (0, 1)))
        show(name, rms(errors) / rms(bounds), f"{np.mean(of_tau):.1%}", covered, ok, TRIALS)


def channels() -> None:
    """n = 64, s = 2, r = 4, 2 bins apart, Gaussian B, −3 dB"""
    show("channels", "all within half a bin", "ok", "wrong and ok", "of", "median ms")
    for count in (1, 16, 64):
        drawn = problems(
            TRIALS if count < 64 else 20, 64, 2, 4, 2.0, "gaussian", -3, channels=count
        )
        found = [vhl.recover(p.y, p.B, 4, channels=True) for p in drawn]
        pairs = zip(found, drawn, strict=True)
        right = np.array([np.abs(misses(e.tau, p.tau)).max() < 0.5 / 64 for e, p in pairs])
        ok = np.array([e.ok for e in found])
        times = [seconds(lambda p=p: vhl.recover(p.y, p.B, 4, channels=True)) for p in drawn[:11]]
        show(count, right.sum(), ok.sum(), (ok & ~right).sum(), len(drawn), 1e3 * np.median(times))


def coils() -> None:
    """the water line from 32 coils"""
    answer = command("recover", measured("water_32_coils.nii.gz"), "--rank", 1, "--damped")
    (line,) = answer["sources"]
    print(f"{answer['result']}: {line['location']:.2f} ± {line['location_std']:.2f} Hz")


def demixing() -> None:
    """exact data, Gaussian bases, no separation; 40 trials a row"""
    show("n", "users", "s", "r", "every source with its user", "wrong and ok", "right and not ok")
    for n, users, s, rank in [(64, 2, 3, 4), (64, 4, 2, 4), (128, 8, 2, 3), (48, 2, 1, 6)]:
        right, ok = [], []
        for truth in problems(40, n, s, [rank] * users, None, "gaussian"):
            found = vhl.demix(truth[0].y, [p.B for p in truth], [rank] * users)
            right.append(all(error(e.X, p.X) < 1e-3 for e, p in zip(found, truth, strict=True)))
            ok.append(bool(found[0].ok))
        right, ok = np.array(right), np.array(ok)
        show(n, users, s, rank, right.sum(), (ok & ~right).sum(), (right & ~ok).sum())


if __name__ == "__main__":
    run_sections([families, channels, coils, demixing])
