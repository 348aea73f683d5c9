"""BLAS on one thread. On small matrices its threads gain nothing, and stall if a core is busy."""

import contextlib
import functools
from typing import Any


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  Its own BLAS, which JAX uses too, must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> contextlib.AbstractContextManager[Any]:
    return _thread_pools().limit(limits=1, user_api="blas")
