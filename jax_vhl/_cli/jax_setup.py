"""The settings under which a command runs JAX."""

import contextlib
import gc
from collections.abc import Iterator

import jax

from .cache import kept_compilations


@contextlib.contextmanager
def configured_jax(keep_compilations: bool) -> Iterator[None]:
    """Turn on double precision, and raise XLA's lack of memory as a MemoryError."""
    jax.config.update("jax_enable_x64", True)
    # Tracing makes many objects, and each full collection would also walk all that JAX imported.
    if not gc.get_freeze_count():
        gc.freeze()
    try:
        with kept_compilations() if keep_compilations else contextlib.nullcontext():
            yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower():
            shortage = MemoryError(str(error))
            for note in getattr(error, "__notes__", ()):
                shortage.add_note(note)
            raise shortage from error
        raise
