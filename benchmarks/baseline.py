"""The yardsticks: our own NumPy versions of two published methods on the vectorised Hankel lift.

Both iterate on the rank-r matrix L·Rᴴ, with Z = H†(L·Rᴴ) and W = A*(A(Z) − y) − Z, by FFTs
throughout. Factors are stored a column a row.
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
    """ScalGD (Li, Cui and Zhang, 2024). Returns the estimate of X, and the number of steps.

    A step of one half is L ← (L − H(W)·R·(RᴴR)⁻¹)/2, and the same for R.
    """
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


def _orthonormal_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C and C⁻¹, where C⁻¹·rows is orthonormal. Cholesky is far faster than QR on long rows."""
    gram = rows @ rows.conj().T
    root = np.linalg.cholesky(gram + 1e-12 * np.diag(gram.diagonal()))
    return root, np.linalg.inv(root)


def riemannian_gd(
    y: np.ndarray, B: np.ndarray, rank: int, rtol: float = 1e-6, max_steps: int = 2000
) -> tuple[np.ndarray, int]:
    """Riemannian gradient descent (Xiang and others, arXiv 2410.08607) for one user.

    The iterate is Uᵀ·diag(σ)·V with orthonormal rows. A unit step projects −H(W) onto the tangent
    space there, which has rank 2r at most, and truncates that to rank r by a 2r × 2r SVD.
    """
    n, s = B.shape
    n1, n2 = n // 2, n - n // 2 + 1
    basis, adjoint = np.ascontiguousarray(B.T), np.ascontiguousarray(B.T.conj())
    j = np.arange(n, dtype=y.real.dtype)
    shares = 1 / np.clip(np.minimum(j + 1, n - j), None, n1)
    L, V = _start(adjoint * y, rank)
    lengths = np.linalg.norm(V, axis=1, keepdims=True)
    U, sigma, V = L / lengths, lengths**2, V / lengths
    energy, steps = np.vdot(y, y).real, 0
    while True:
        of_U, of_V = scipy.fft.fft(U.reshape(rank, s, n1), n), scipy.fft.fft(V, n)
        Z = scipy.fft.ifft((of_U * (sigma * of_V)[:, None]).sum(0), overwrite_x=True)
        Z *= shares
        misfit = (basis * Z).sum(0) - y
        if steps == max_steps or not rtol**2 < np.vdot(misfit, misfit).real / energy < 1e8:
            return Z, steps
        of_target = scipy.fft.fft(Z - adjoint * misfit, overwrite_x=True)
        times_V = _correlate(of_target, of_V.conj()[:, None], n1).reshape(rank, -1)
        np.conjugate(of_U, out=of_U)
        of_U *= of_target
        times_U = scipy.fft.ifft(of_U.sum(1), overwrite_x=True)[:, :n2]
        core = times_U @ V.conj().T
        new_U, new_V = times_V - core.T @ U, times_U - core @ V
        try:
            root_U, inverse_U = _orthonormal_rows(new_U)
            root_V, inverse_V = _orthonormal_rows(new_V)
            small = np.block([[core, root_V], [root_U.T, np.zeros_like(core)]])
            left, values, right = np.linalg.svd(small)
        except np.linalg.LinAlgError:  # It has diverged.
            return Z, steps
        left, right = left[:, :rank].T, right[:rank]
        U = left[:, :rank] @ U + (left[:, rank:] @ inverse_U) @ new_U
        V = right[:, :rank] @ V + (right[:, rank:] @ inverse_V) @ new_V
        sigma, steps = values[:rank, None], steps + 1
