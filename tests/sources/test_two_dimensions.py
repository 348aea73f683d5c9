import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import jax_vhl as vhl

B = ref.complex_normal(np.random.default_rng(0), 13, 17, 4)
TAU = np.array([[0.1, 0.8], [0.3, 0.2], [0.5, 0.55], [0.7, 0.05], [0.9, 0.4]])


@pytest.mark.parametrize("case", ["random", "shared coordinate", "shared response"])
def test_exact_recovery_pairs_the_coordinates(case):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        tau, coefficients = rng.random((5, 2)), None
        if case == "shared coordinate":
            tau[1, seed % 2] = tau[0, seed % 2]
        if case == "shared response":
            coefficients = np.outer(ref.complex_normal(rng, 4), rng.uniform(1, 3, 5))
        p = ref.planted(seed, tau, B, coefficients=coefficients)
        e = vhl.recover(p.y, B, 5)
        assert e.ok
        assert ref.relative_error(e.X, p.X) < 1e-6
        assert ref.location_error(e.tau, tau) < 1e-8
    assert (e.tau.shape, e.decay.shape, e.psf.shape) == ((5, 2), (5, 2), (13, 17, 5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "locator"), [(vhl.PGD(5), "music"), (vhl.ScaledCG(5), "esprit")]
)
def test_the_lifted_route(solver, locator):
    tau = TAU.copy()
    tau[1, 1] = tau[0, 1]
    p = ref.planted(0, tau, B)
    assert ref.relative_error(solver(p.y, B).X, p.X) < 1e-4
    assert_allclose(
        vhl.recover(p.y, B, 5, solver, refine=False, locator=locator).tau, tau, atol=1e-6
    )


@pytest.mark.slow
def test_error_bars_and_verdict():
    p = ref.planted(0, TAU, B, noise=0.5)
    e = jax.device_get(vhl.recover(p.y, B, 5))
    assert e.ok
    assert (np.abs(e.tau - TAU) < 4 * e.tau_std).all()
    assert_allclose(e.tau_std, ref.fisher_bound(e.tau, e.h * e.d, B, e.noise_std), rtol=1e-5)
    assert not vhl.recover(ref.planted(0, TAU[:4], B, noise=0.5).y, B, 5).ok


@pytest.mark.slow
def test_masks_batches_and_derivatives():
    rng = np.random.default_rng(1)
    p, mask = ref.planted(0, TAU[:2], B, noise=0.3), rng.random((13, 17)) > 0.2
    y, dy = np.where(mask, p.y, np.nan), ref.complex_normal(rng, 13, 17)

    def locate(y):
        return jax.jvp(lambda y: vhl.recover(y, B, 2, mask=mask).tau, (y,), (dy,))

    tau, slope = jax.jit(jax.vmap(locate))(np.array([y, y + 1e-4 * dy, y - 1e-4 * dy]))
    assert_allclose(tau[0], TAU[:2], atol=3e-3)
    assert ref.relative_error(slope[0], (tau[1] - tau[2]) / 2e-4) < 1e-5


@pytest.mark.parametrize("shape", [(24, 24), (23, 24)])
def test_an_image_drawn_in_pixels_comes_back_in_pixels(shape):
    centres, widths = np.array([[7.3, 15.6], [15.8, 8.25]]), np.array([1.1, 1.5])
    rows, columns = np.indices(shape)
    image = sum(
        100 * np.exp(-((rows - a) ** 2 + (columns - b) ** 2) / (2 * w**2)) / (2 * np.pi * w**2)
        for (a, b), w in zip(centres, widths, strict=True)
    )
    family = vhl.imaging.gaussian_psfs((17, 17), np.linspace(1, 1.7, 10))
    frame = vhl.imaging.from_image(image, family, 3, band=19)
    e = vhl.recover(frame.y, frame.B, 2)
    assert_allclose(frame.pixels(e), centres, atol=2e-3)
    assert_allclose(frame.spectra(e)[9, 9], 100, rtol=1e-2)
