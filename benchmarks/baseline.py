"""The yardstick: ScalGD on the vectorised Hankel lift (Li, Cui and Zhang, 2024), in NumPy.

With Z = H†(L·Rᴴ) and W = A*(A(Z) − y) − Z, a step of one half is
L ← (L − H(W)·R·(RᴴR)⁻¹)/2, and the same for R. Factors are stored a column a row.
"""

import numpy as np
import scipy.fft
import scipy.sparse.linalg

DENSE_UP_TO = 128


def _correlate(spectrum: np.ndarray, other_spectrum: np.ndarray, length: int) -> np.ndarray:
    return scipy.fft.ifft(spectrum * other_spectrum, overwrite_x=True)[..., :length]


def _start(X: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    s, n = X.shape
    n1, n2 = n // 2, n - n // 2 + 1
    if n <= DENSE_UP_TO:
        windows = np.lib.stride_tricks.sliding_window_view(X, n2, axis=1)
        U, sigma, V = np.linalg.svd(windows.reshape(s * n1, n2), full_matrices=False)
    else:
        spectrum = scipy.fft.fft(X)

        def forward(v: np.ndarray) -> np.ndarray:
            return _correlate(spectrum, scipy.fft.ifft(v.ravel(), n, norm="forward"), n1).ravel()

        def backward(u: np.ndarray) -> np.ndarray:
            mirrored = scipy.fft.ifft(u.reshape(s, n1).conj(), n, norm="forward")
            return scipy.fft.ifft(np.einsum("lj,lj->j", spectrum, mirrored))[:n2].conj()

        lift = scipy.sparse.linalg.LinearOperator((s * n1, n2), forward, backward, dtype=X.dtype)
        U, sigma, V = scipy.sparse.linalg.svds(lift, rank, tol=1e-2, random_state=0)
    weight = np.sqrt(sigma[:rank, None])
    return np.ascontiguousarray(U.T[:rank] * weight), V[:rank] * weight


def scaled_gd(
    y: np.ndarray, B: np.ndarray, rank: int, rtol: float = 1e-6, max_steps: int = 2000
) -> tuple[np.ndarray, int]:
    """The estimate of X, and the number of steps."""
    n, s = B.shape
    n1, n2 = n // 2, n - n // 2 + 1
    basis, adjoint = np.ascontiguousarray(B.T), np.ascontiguousarray(B.T.conj())
    j = np.arange(n, dtype=y.real.dtype)
    shares = 1 / np.clip(np.minimum(j + 1, n - j), None, n1)
    L, V = _start(adjoint * y, rank)  # V is conj(R)
    goal, steps = rtol**2 * np.vdot(y, y).real, 0
    while True:
        of_L, of_V = scipy.fft.fft(L.reshape(rank, s, n1), n), scipy.fft.fft(V, n)
        Z = scipy.fft.ifft((of_L * of_V[:, None]).sum(0), overwrite_x=True)
        Z *= shares
        misfit = (basis * Z).sum(0) - y
        if steps == max_steps or not goal < np.vdot(misfit, misfit).real < np.inf:
            return Z, steps
        of_W = scipy.fft.fft(adjoint * misfit - Z, overwrite_x=True)
        pull_L = _correlate(of_W, of_V.conj()[:, None], n1).reshape(rank, -1)
        np.conjugate(of_L, out=of_L)
        of_L *= of_W
        pull_V = scipy.fft.ifft(of_L.sum(1), overwrite_x=True)[:, :n2]
        try:
            inverse_L, inverse_V = np.linalg.inv([L.conj() @ L.T, V.conj() @ V.T])
        except np.linalg.LinAlgError:  # It has diverged.
            return Z, steps
        L, V, steps = 0.5 * (L - inverse_V @ pull_L), 0.5 * (V - inverse_L @ pull_V), steps + 1
