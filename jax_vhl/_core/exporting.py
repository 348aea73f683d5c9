"""Lets `jax.export` save a function that takes or returns our answers.

JAX saves a pytree only if its type is registered under a name. These names, and the JSON beside
them, are part of the saved file, so they must not change.
"""

import contextlib
import dataclasses
import json
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

from .results import Result

T = TypeVar("T", bound=type)


def exportable(cls: T) -> T:
    """Register an Equinox module that has no static field. It is saved with its fields' names."""
    names = [field.name for field in dataclasses.fields(cls)]

    def from_children(aux_data: Any, children: Sequence[Any]) -> Any:
        """`aux_data` holds the names that the fields had when they were saved."""
        return cls(**dict(zip(aux_data, children, strict=True)))

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jax_vhl.{cls.__name__}",
        serialize_auxdata=lambda _: json.dumps(names).encode(),
        deserialize_auxdata=json.loads,
        from_children=from_children,
    )
    return cls


def _save_result(auxiliary: Any) -> bytes:
    """All of Equinox's enumerations have members of one type, and only ours can be restored."""
    layout: Any = jax.tree.structure(Result.converged)
    _, ours = layout.node_data()
    if auxiliary != ours:
        raise ValueError("Of Equinox's enumerations, only jax_vhl.Result can be serialized.")
    return b"Result"


# Another library may have registered that type already, in which case its way is used.
with contextlib.suppress(ValueError):
    jax.export.register_pytree_node_serialization(
        type(Result.converged),
        serialized_name="jax_vhl.Result",
        serialize_auxdata=_save_result,
        deserialize_auxdata=bytes,
        from_children=lambda _, codes: jax.tree.map(lambda _: codes[0], Result.converged),
    )
