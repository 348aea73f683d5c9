"""Linear maps that have a fast program for each direction, and still differentiate to any order.

A derivative rule needs a map that JAX can transpose. A call into the C++ kernel is opaque to JAX,
so this primitive holds the program for the map and that for its transpose, and swaps them when it
is transposed. The map also depends on a *point*, such as the data at which a fit was linearised.
Derivatives with respect to the point are second derivatives, and come from a *reference*: the same
map, written in JAX. For a map that is its own transpose, see `deferred.symmetric_map`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .compilation import as_now
from .varying import varying_like

Function = Callable[[Any, Sequence[Array]], Sequence[Array]]
"""Takes a point and some arrays, and returns arrays that are linear in the latter."""


class Direction(NamedTuple):
    """A linear map or its transpose, in two forms that give the same values."""

    fast: Function  # need not have derivatives
    reference: Function


class _TracedDirection:
    """A direction whose point is a flat list, with its fast form traced."""

    def __init__(
        self, direction: Direction, point: Sequence[Array], vectors: Sequence[Array]
    ) -> None:
        self.program = jax.make_jaxpr(direction.fast)(list(point), list(vectors))
        # The reference is traced later, so it is bound to the present precision and mesh.
        self.reference = as_now(direction.reference)
        self.point_size = len(point)

    def run(self, point: Sequence[Array], vectors: Sequence[Array]) -> Sequence[Array]:
        return jaxpr_as_fun(self.program)(*point, *vectors)


# The primitive's operands are the point's arrays and then the vectors. Its parameters, `forward`
# and `backward`, are the map and its transpose.
_apply = Primitive("jax_vhl_linear_map")
_apply.multiple_results = True


def _bind(
    forward: Direction, backward: Direction, point: Sequence[Array], vectors: Sequence[Array]
) -> list[Array]:
    """Trace the fast form of both directions, and apply the primitive."""
    # Under `shard_map` a cotangent differs between devices wherever the point does.
    vectors = varying_like(list(vectors), (point, vectors))
    traced_forward = _TracedDirection(forward, point, vectors)
    cotangents = [ad.instantiate_zeros(ad.Zero(aval)) for aval in traced_forward.program.out_avals]
    traced_backward = _TracedDirection(backward, point, cotangents)
    return _apply.bind(*point, *vectors, forward=traced_forward, backward=traced_backward)


def _run(*arrays: Array, forward: _TracedDirection, backward: _TracedDirection) -> Sequence[Array]:
    """Evaluate the primitive, by the fast form."""
    return jaxpr_as_fun(forward.program)(*arrays)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    forward: _TracedDirection,
    backward: _TracedDirection,
) -> tuple[Sequence[Array], Sequence[Array]]:
    """The forward derivative: the map itself if only the vectors vary, and else the reference's."""
    values = _apply.bind(*primals, forward=forward, backward=backward)
    size = forward.point_size
    perturbed = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if min(perturbed) >= size:  # The point stands still, and a linear map is its own derivative.
        vectors = map(ad.instantiate_zeros, tangents[size:])
        return values, _apply.bind(*primals[:size], *vectors, forward=forward, backward=backward)

    def reference(*moved: Array) -> Sequence[Array]:
        arrays = list(primals)
        for place, array in zip(perturbed, moved, strict=True):
            arrays[place] = array
        return forward.reference(arrays[:size], arrays[size:])

    at, along = [primals[k] for k in perturbed], [tangents[k] for k in perturbed]
    return values, list(jax.jvp(reference, at, along)[1])


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, forward: _TracedDirection, backward: _TracedDirection
) -> Sequence[Array | None]:
    """The vectors' cotangents, from the primitive with its directions swapped."""
    point, vectors = arrays[: forward.point_size], arrays[forward.point_size :]
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(arrays)
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    of_vectors = _apply.bind(*point, *cotangents, forward=backward, backward=forward)
    return [None] * len(point) + [
        cotangent if ad.is_undefined_primal(vector) else None
        for cotangent, vector in zip(of_vectors, vectors, strict=True)
    ]


def _batch(
    axis: Any,
    arrays: Sequence[Array],
    dims: Sequence[Any],
    *,
    forward: _TracedDirection,
    backward: _TracedDirection,
) -> tuple[Sequence[Array], Sequence[int | None]]:
    """The rule for `vmap`, which maps both directions and traces them again."""
    if all(dim is None for dim in dims):
        values = _apply.bind(*arrays, forward=forward, backward=backward)
        return values, [None] * len(values)
    size = forward.point_size
    # Every vector gets the batch axis, since each member of the batch has its own cotangent.
    vectors = [
        batching.bdim_at_front(vector, dim, axis.size, axis.explicit_mesh_axis)
        for vector, dim in zip(arrays[size:], dims[size:], strict=True)
    ]

    def mapped(traced: _TracedDirection) -> Direction:
        in_axes = list(dims[:size]), 0
        return Direction(jax.vmap(traced.run, in_axes), jax.vmap(traced.reference, in_axes))

    values = _bind(mapped(forward), mapped(backward), arrays[:size], vectors)
    return values, [0] * len(values)


_apply.def_abstract_eval(lambda *_, forward, backward: forward.program.out_avals)
_apply.def_impl(_run)
mlir.register_lowering(_apply, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_apply] = _jvp
ad.primitive_transposes[_apply] = _transpose
batching.fancy_primitive_batchers[_apply] = _batch


def linear_map(
    forward: Direction, backward: Direction, point: Any, vectors: Sequence[Array]
) -> list[Array]:
    """`forward.fast(point, vectors)`, whose transpose in JAX's convention is `backward`.

    The point is any tree of arrays. No function may close over a traced value.
    """
    arrays, layout = jax.tree.flatten(point)

    def with_flat_point(function: Function) -> Function:
        return lambda flat, vectors: list(function(jax.tree.unflatten(layout, flat), vectors))

    def flattened(direction: Direction) -> Direction:
        return Direction(with_flat_point(direction.fast), with_flat_point(direction.reference))

    return _bind(flattened(forward), flattened(backward), arrays, vectors)
