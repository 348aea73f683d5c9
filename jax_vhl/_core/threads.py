"""Limits BLAS to one thread. On small matrices more gain nothing, and stall if a core is busy."""

import contextlib
import functools
from typing import Any


@functools.cache
def _thread_pools() -> Any:
    """The controller of the loaded BLAS libraries. It is kept, since finding them is slow."""
    # SciPy has a BLAS of its own, which JAX uses too. It must be loaded before it can be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """A context in which every BLAS library runs on one thread."""
    return _thread_pools().limit(limits=1, user_api="blas")
