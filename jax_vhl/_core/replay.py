"""Runs a traced function again, under whatever mesh is in force now.

`eval_jaxpr` would bring back the mesh under which it was traced, and our loops run under another.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from .varying import varying_like

_MESH_CASTS = ("pvary", "reshard")


def replay(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    for step in jaxpr.eqns:
        inputs, primitive = read(step.invars), step.primitive
        if primitive.name in _MESH_CASTS:
            outputs = inputs
        elif primitive.name == "jit":
            inner = step.params["jaxpr"]
            outputs = replay(inner.jaxpr, inner.consts, *inputs)
        else:
            placed = {name: None for name in ("sharding", "out_sharding") if name in step.params}
            settings = primitive.get_bind_params(step.params | placed)
            result = primitive.bind(*varying_like(inputs, inputs), **settings)
            outputs = result if primitive.multiple_results else [result]
        values.update(zip(step.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
