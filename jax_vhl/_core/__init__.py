"""What every other folder builds on. Nothing here knows of sources, solvers or file formats.

Without JAX:
    outcomes: why a computation ended, and the message for each case.
    scalars, tracers: checks on counts and other settings.
    chance: false-alarm rates, and the quantiles of noise.
    tables, text, atomic: printing tables, and writing files safely.
    workers, threads: worker pools, and the threads of BLAS.
    lazy, extras: imports that wait until they are needed.

With JAX:
    results, checks, display: outcomes as arrays, checks on arrays, and how answers print.
    linalg, lapack, eigen: small dense linear algebra.
    compilation, platforms: `jit` with our compiler options, and a program for each device.
    transforms, deferred: control flow, and the derivatives of iterative solvers.
    batching, varying, replay: how iterative solvers meet `vmap`, meshes and `shard_map`.
"""
