"""Evaluates a jaxpr under the mesh that is in force now.

JAX's `eval_jaxpr` would bring back the mesh under which the function was traced. But a user's
function is traced once, and then called inside our solvers, which run under a mesh of their own.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from .varying import varying_like

# These primitives change only how a value is laid out on the old mesh, and are skipped.
_MESH_CASTS = ("pvary", "reshard")
# These parameters of a primitive refer to the old mesh, and are cleared.
_SHARDING_PARAMETERS = ("sharding", "out_sharding")


def replay(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Apply each equation of a jaxpr in turn, without its shardings, and return the outputs."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        primitive = equation.primitive
        if primitive.name in _MESH_CASTS:
            outputs = inputs
        elif primitive.name == "jit":
            inner = equation.params["jaxpr"]
            outputs = replay(inner.jaxpr, inner.consts, *inputs)
        else:
            unsharded = {name: None for name in _SHARDING_PARAMETERS if name in equation.params}
            settings = primitive.get_bind_params(equation.params | unsharded)
            result = primitive.bind(*varying_like(inputs, inputs), **settings)
            outputs = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
