"""Cholesky factors and triangular solves, against JAX's own, and in batches that can hang it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_vhl as vhl
from jax_vhl._core import lapack


def ours(A, b):
    root = lapack.cholesky(A @ A.conj().T + jnp.eye(len(A)))
    return lapack.cho_solve(root, b) + lapack.solve_triangular(A + 9 * jnp.eye(len(A)), b, False)


def reference(A, b):
    identity = jnp.eye(len(A))
    upper = jnp.triu(A + 9 * identity)
    return jnp.linalg.solve(A @ A.conj().T + identity, b) + jnp.linalg.solve(upper, b)


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 1)])
def test_values_and_two_derivatives_in_a_batch_of_several_pieces(axes):
    trials, r = 37, 16
    assert trials * r**3 > 2 * lapack.PIECE
    rng = np.random.default_rng(0)
    shapes = [[r, r], [r, 3]]
    for shape, axis in zip(shapes, axes, strict=True):
        if axis is not None:
            shape.insert(axis, trials)
    A, b = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes)

    def derivatives(function):
        def loss(A, b):
            return jnp.sum(jnp.abs(jax.vmap(function, axes)(A, b) + 1j) ** 2)

        both = jax.value_and_grad(loss, (0, 1))
        return jax.jit(lambda A, b: jax.jvp(both, (A, b), (A**2, b**2)))(A, b)

    found, expected = (jax.tree.leaves(derivatives(f)) for f in (ours, reference))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9)


def test_a_matrix_that_is_not_definite_spoils_no_other():
    G = jnp.broadcast_to(4 * jnp.eye(20), (31, 20, 20)).at[-1, 3, 3].set(-1)
    diagonals = jnp.diagonal(lapack.cholesky(G), axis1=1, axis2=2)
    assert np.isnan(diagonals[-1]).all()
    assert (diagonals[:-1] == 2).all()


LARGE_BATCH = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp
from jax_vhl._core.linalg import inverse
jax.config.update("jax_enable_x64", True)
G = jnp.tile(2 * jnp.eye(24, dtype=complex), (256, 1, 1))
inverses = jax.jit(lambda batches: [jax.vmap(inverse)(G) for G in batches])
for _ in range(3):
    assert all(jnp.allclose(found, G / 4) for found in inverses([G] * 8))
"""


@pytest.mark.slow
def test_large_batches_at_once_do_not_hang_on_two_cores():
    subprocess.run([sys.executable, "-c", LARGE_BATCH], check=True, timeout=120)


@pytest.mark.sanitized
@pytest.mark.parametrize(("rows", "dtype"), [(67, "c16"), (64, "c8"), (131, "f8")])
def test_matrices_that_blas_would_share_among_threads_go_to_the_kernel(rows, dtype):
    rng = np.random.default_rng(rows)
    A, b = (rng.normal(size=(rows, columns, 2)) @ [1, 1j] for columns in (2 * rows, 19))
    A, b = (A.real, b.real) if dtype == "f8" else (A, b)
    G, b, tolerance = (A @ A.conj().T).astype(dtype), b.astype(dtype), 1e3 * np.finfo(dtype).eps

    @jax.jit
    def solve(G, b):
        root = lapack.cholesky(G)
        inverse_root = lapack.solve_triangular(root, jnp.eye(rows, dtype=dtype), True)
        return root, lapack.cho_solve(root, b), inverse_root

    root, x, inverse_root = map(np.asarray, solve(G, b))
    assert root.dtype == dtype
    assert np.abs(root - np.linalg.cholesky(G)).max() < tolerance * np.abs(root).max()
    assert np.abs(G @ x - b).max() < tolerance * np.abs(b).max()
    assert np.abs(inverse_root @ root - np.eye(rows)).max() < tolerance
    assert np.isnan(solve(G - G[0, 0] * np.eye(rows, dtype=dtype), b)[1]).all()
    assert ("lapack_" in solve.lower(G, b).as_text()) == (vhl.kernel() is None)
    assert "custom_call @jax_vhl" not in jax.export.export(solve)(G, b).mlir_module()
