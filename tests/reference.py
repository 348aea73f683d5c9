"""Dense NumPy versions of the definitions, which share no code with the package."""

import itertools
from types import SimpleNamespace

import numpy as np
import scipy.optimize


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def blocks(shape):
    n1 = [n // 2 for n in shape]
    n2 = [n + 1 - m for n, m in zip(shape, n1, strict=True)]
    return [list(itertools.product(*map(range, sizes))) for sizes in (n1, n2)]


def lift(X):
    rows, columns = blocks(X.shape[1:])
    return np.block([[X[:, *np.add(i, k)][:, None] for k in columns] for i in rows])


def lift_matrix(s, shape):
    """H as a matrix that acts on X.ravel()."""
    units = np.eye(s * int(np.prod(shape)))
    return np.stack([lift(unit.reshape(s, *shape)).ravel() for unit in units], 1)


def measure(X, B):
    return (np.moveaxis(np.asarray(X), 0, -1) * np.asarray(B)).sum(-1)


def dense_objective(y, B, weights):
    s, H = B.shape[-1], lift_matrix(B.shape[-1], y.shape)
    H_pinv, top = np.linalg.pinv(H), s * len(blocks(y.shape)[0])

    def f(M):
        L, R = M[:top], M[top:]
        Z = (L @ R.conj().T).ravel()
        X = H_pinv @ Z
        data = np.sum(weights * np.abs(y - measure(X.reshape(s, *y.shape), B)) ** 2)
        balance = np.linalg.norm(L.conj().T @ L - R.conj().T @ R) ** 2
        return data / 2 + np.linalg.norm(Z - H @ X) ** 2 / 2 + balance / 16

    return f


def random_factors(rng, shape, s, r):
    rows, columns = blocks(shape)
    return complex_normal(rng, s * len(rows) + len(columns), r)


def signal(tau, coefficients, shape, decay=0.0):
    """X = Σ_k coefficients[:, k]·a_kᵀ."""
    rates = np.reshape(2j * np.pi * np.asarray(tau) + decay, (len(tau), -1))
    a = np.exp(-np.tensordot(rates, np.indices(shape), 1))
    return np.tensordot(coefficients, a, 1)


def planted(seed, tau, B, decay=0.0, noise=0.0, coefficients=None):
    """A problem with sources at the given places."""
    rng, B = np.random.default_rng(seed), np.asarray(B, complex)
    if coefficients is None:
        coefficients = complex_normal(rng, B.shape[-1], len(tau))
        coefficients *= rng.uniform(1, 3, len(tau)) / np.linalg.norm(coefficients, axis=0)
    X = signal(tau, coefficients, B.shape[:-1], decay)
    y = measure(X, B) + noise * complex_normal(rng, *B.shape[:-1])
    return SimpleNamespace(y=y, B=B, X=X, tau=np.asarray(tau), coefficients=coefficients)


def fisher_bound(tau, coefficients, B, noise):
    """The Cramér–Rao bound on τ from a Jacobian by differences over every real unknown."""
    tau, k = np.asarray(tau), np.size(tau)

    def model(x):
        real, imag = x[k:].reshape(2, *coefficients.shape)
        return measure(signal(x[:k].reshape(tau.shape), real + 1j * imag, B.shape[:-1]), B).ravel()

    x = np.concatenate([tau.ravel(), coefficients.real.ravel(), coefficients.imag.ravel()])
    J = np.stack([(model(x + e) - model(x - e)) / 2e-7 for e in 1e-7 * np.eye(len(x))], 1)
    information = 2 * (J.conj().T @ J).real / noise**2
    return np.sqrt(np.diag(np.linalg.inv(information))[:k]).reshape(tau.shape)


def relative_error(value, truth):
    value, truth = np.asarray(value), np.asarray(truth)
    return np.linalg.norm(value - truth) / np.linalg.norm(truth)


def location_error(found, true):
    """The farthest that a true source lies from the nearest one found, around the circle."""
    found, true = (np.reshape(x, (len(x), -1)) for x in (np.asarray(found), np.asarray(true)))
    apart = np.abs((true[:, None] - found[None] + 0.5) % 1 - 0.5)
    return apart.max(-1).min(1).max()


def coloured_noise(rng, n, colour):
    """AR(1) of unit power, loudest at τ = 0."""
    noise = complex_normal(rng, n)
    for j in range(1, n):
        noise[j] = colour * noise[j - 1] + (1 - colour**2) ** 0.5 * noise[j]
    return noise


def least_squares(model, start, y, weights=1.0):
    """The real unknowns that fit y best, and their covariance for noise of variance 1/weights²."""
    fit = scipy.optimize.least_squares(
        lambda x: np.ravel(weights * (y - model(x))).view(float),
        start,
        jac="3-point",
        x_scale="jac",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    return fit.x, np.linalg.inv(2 * fit.jac.T @ fit.jac)


# NMR-EsPy's fit of three multiplets, in Hz from 0 ppm.
ANDROGRAPHOLIDE = (
    [3307.3, 3309.0, 3314.1, 3315.8, 3320.9, 3322.7],
    [1153.3, 1155.6, 1157.4, 1159.8, 1166.0, 1168.5, 1170.3, 1172.6],
    [657.12, 661.28, 670.12, 674.31, 683.14, 687.31, 696.16, 700.29],
)
