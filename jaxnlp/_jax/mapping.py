"""A function of one member as a primitive, which `jax.vmap` lengthens and does not look into.

`jax.vmap` of a loop runs every member until the slowest has ended. Here it only notes one more
axis. The function is traced when the program is lowered, by which time all the axes are known, and
so is the platform. Its derivatives and their transposes are further functions of one member.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import NamedSharding, PartitionSpec

from jaxnlp._jax.backends import ACCELERATOR, CPU, Backend, backend, compiling_for
from jaxnlp._jax.sharding import placement, typed_meshes
from jaxnlp._jax.tracing import is_staging

Function = Callable[..., Sequence[Any]]
Over = Callable[[Function, "Grid", Sequence[Any]], Sequence[Any]]
Span = tuple[bool, ...]  # which of a grid's axes an array has; they lead its own, in order


@dataclass(frozen=True)
class Grid:
    """The axes that count the members, outermost first. The members are numbered in that order.

    Attributes:
        inputs: the members along an axis that an input lacks share that input.
        outputs: a result is summed along an axis that it lacks.
        by_vmap: the axes are all `jax.vmap`'s, whose caller expects XLA to split them among
            devices as it would for any other function.
    """

    sizes: tuple[int, ...]
    inputs: tuple[Span, ...]
    outputs: tuple[Span, ...]
    by_vmap: bool

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    def shape(self, span: Span) -> tuple[int, ...]:
        return tuple(size for size, has in zip(self.sizes, span, strict=True) if has)

    def row(self, span: Span, member: Any) -> Any:
        """Each member's place along these axes, once they are flattened into one."""
        if all(span):
            return member
        row, stride = 0 * member, self.count
        for size, has in zip(self.sizes, span, strict=True):
            stride //= size
            row = row * size + member // stride % size if has else row
        return row

    def gathered(self, span: Span, rows: Array) -> Array:
        """A result with these axes, from one with a row for each member."""
        rows = rows.reshape((*self.sizes, *rows.shape[1:]))
        return rows if all(span) else rows.sum([i for i, has in enumerate(span) if not has])


@dataclass(frozen=True, eq=False)
class Work:
    """A function from one member's arrays to a list of them. It may close over no traced value.

    Attributes:
        types: of its results.
        over: runs such a function for all the members of a grid.
        settings: what it is traced under.
        cost: roughly the elementwise results that take as long as one member does.
        tangents: the inputs that it is linear in. Members that differ only in those are one member.
        constant: its derivative is zero.
    """

    function: Function
    types: tuple[jax.ShapeDtypeStruct, ...]
    over: Over
    settings: Callable[[], AbstractContextManager[Any]]
    cost: float
    tangents: frozenset[int] = frozenset()
    constant: bool = False
    x64: bool = field(default_factory=lambda: placement()[0])
    traces: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return "solve" if self.constant else "derivative"

    def direct(self, grid: Grid, *inputs: Any) -> Sequence[Any]:
        """The results, by operations that every transformation sees."""
        if grid.count == 0:
            return [jnp.zeros(*each) for each in _result_types(self, grid)]
        with jax.enable_x64(self.x64), self.settings():
            return self.over(self.function, grid, inputs) if grid.sizes else self.function(*inputs)


def can_defer(inputs: Any) -> bool:
    """Whether a program is being staged, in which no array's layout is part of its type."""
    explicit = jax.sharding.get_abstract_mesh().explicit_axes or typed_meshes(inputs)
    return is_staging() and not explicit


def grid_of(count: int | None, own: Sequence[bool], results: int) -> Grid:
    """For `count` members, each with a row of the inputs that are its `own`; None for just one."""
    if count is None:
        return Grid((), ((),) * len(own), ((),) * results, by_vmap=True)
    return Grid((count,), tuple((has,) for has in own), ((True,),) * results, by_vmap=False)


def shapes_of(array: Any, axes: int = 0) -> jax.ShapeDtypeStruct:
    """The type of an array, without so many leading axes."""
    aval = jax.typeof(array)
    if not axes:
        return jax.eval_shape(lambda array: array, array)
    return jax.ShapeDtypeStruct(aval.shape[axes:], aval.dtype, weak_type=aval.weak_type)


def mapped(work: Work, grid: Grid, *inputs: Any) -> list[Array]:
    """`work.direct`, put off until the program is lowered."""
    return _mapped.bind(*inputs, work=work, grid=grid)


def put_off_by(equation: JaxprEqn) -> Any:
    """The trace of the work that an equation of `mapped` stands for; None for any other."""
    if equation.primitive is not _mapped:
        return None
    direct = functools.partial(equation.params["work"].direct, equation.params["grid"])
    return jax.make_jaxpr(direct)(*(atom.aval for atom in equation.invars))


def _result_types(work: Work, grid: Grid) -> list[tuple[tuple[int, ...], Any]]:
    pairs = zip(work.types, grid.outputs, strict=True)
    return [((*grid.shape(span), *one.shape), one.dtype) for one, span in pairs]


def _side_by_side(function: Function, grid: Grid, inputs: Sequence[Any]) -> list[Array]:
    """All the members at once, so that each stays on its device."""
    for axis in reversed(range(len(grid.sizes))):
        function = jax.vmap(function, tuple(0 if span[axis] else None for span in grid.inputs))
    pairs = zip(function(*inputs), grid.outputs, strict=True)
    lacking = lambda span: [i for i, has in enumerate(span) if not has]
    return [result if all(span) else result.sum(lacking(span)) for result, span in pairs]


def _replay(target: Backend, split: bool, *inputs: Any, work: Work, grid: Grid) -> Sequence[Any]:
    """Each program that holds the equation is lowered anew, and they share one trace."""
    with compiling_for(target):
        key = (grid, split, backend(), placement(), *map(jax.typeof, inputs))
        if key not in work.traces:
            chosen = replace(work, over=_side_by_side) if split else work
            traced = jax.make_jaxpr(functools.partial(chosen.direct, grid))(*inputs)
            used = [True] * len(work.types)
            work.traces[key] = dce_jaxpr(traced.jaxpr, used, instantiate=True)[0], traced.consts
    return jax.core.eval_jaxpr(*work.traces[key], *inputs)


def _lower(target: Backend, context: Any, *inputs: Any, work: Work, grid: Grid) -> Any:
    split = grid.by_vmap and getattr(context.module_context.axis_context, "num_devices", 1) > 1
    replay = functools.partial(_replay, target, split, work=work, grid=grid)
    return mlir.lower_fun(replay)(context, *inputs)


def _batch(axis: Any, inputs: Any, dims: Any, work: Work, grid: Grid) -> tuple[Any, list[Any]]:
    results, own = len(work.types), [dim is not None for dim in dims]
    if not any(own):
        return mapped(work, grid, *inputs), [None] * results
    if not isinstance(axis.size, int) or axis.explicit_mesh_axis:
        direct = functools.partial(work.direct, grid)
        return jax.vmap(direct, tuple(dims))(*inputs), [0] * results
    moved = lambda places: [
        array if dim is None else jnp.moveaxis(array, dim, place)
        for array, dim, place in zip(inputs, dims, places, strict=True)
    ]
    if all(i in work.tangents for i, has in enumerate(own) if has):
        # The rows of a Jacobian share their member's factorisation.
        function = jax.vmap(work.function, tuple(0 if has else None for has in own))
        types = tuple(
            jax.ShapeDtypeStruct((axis.size, *one.shape), one.dtype) for one in work.types
        )
        wider = replace(work, function=function, types=types)
        return mapped(wider, grid, *moved(map(sum, grid.inputs))), list(map(sum, grid.outputs))
    longer = Grid(
        (axis.size, *grid.sizes),
        tuple((has, *span) for has, span in zip(own, grid.inputs, strict=True)),
        tuple((True, *span) for span in grid.outputs),
        grid.by_vmap,
    )
    return mapped(work, longer, *moved([0] * len(own))), [0] * results


def _with(inputs: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    replaced = dict(zip(places, values, strict=True))
    return [replaced.get(i, value) for i, value in enumerate(inputs)]


def _jvp(inputs: Any, dots: Any, work: Work, grid: Grid) -> tuple[Any, Any]:
    results, count = mapped(work, grid, *inputs), len(inputs)
    moving = [i for i, dot in enumerate(dots) if type(dot) is not ad.Zero and _is_real(inputs[i])]
    if work.constant or not moving:
        return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]

    def tangent(*both: Any) -> Sequence[Any]:
        function = lambda *some: work.function(*_with(both[:count], moving, some))
        return jax.jvp(function, [both[i] for i in moving], list(both[count:]))[1]

    tangents = work.tangents.union(range(count, count + len(moving)))
    derived = replace(work, function=tangent, tangents=tangents)
    spans = grid.inputs + tuple(grid.inputs[i] for i in moving)
    return results, mapped(
        derived, replace(grid, inputs=spans), *inputs, *(dots[i] for i in moving)
    )


def _transpose(cotangents: Any, *inputs: Any, work: Work, grid: Grid) -> list[Any]:
    linear = [i for i, value in enumerate(inputs) if ad.is_undefined_primal(value)]
    known = [i for i in range(len(inputs)) if i not in linear]
    used = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    blank = [None] * len(inputs)
    if not used:
        return blank
    avals = [(inputs[i].aval, sum(grid.inputs[i])) for i in linear]
    types = tuple(jax.ShapeDtypeStruct(aval.shape[axes:], aval.dtype) for aval, axes in avals)

    def transposed(*both: Any) -> Sequence[Any]:
        def function(*dots: Any) -> list[Any]:
            results = work.function(*_with(blank, known + linear, both[: len(known)] + dots))
            return [results[k] for k in used]

        return jax.linear_transpose(function, *types)(list(both[len(known) :]))

    tangents = {place for place, i in enumerate(known) if i in work.tangents}
    tangents = frozenset(tangents.union(range(len(known), len(known) + len(used))))
    derived = replace(work, function=transposed, types=types, tangents=tangents)
    spans = (*(grid.inputs[i] for i in known), *(grid.outputs[k] for k in used))
    back = replace(grid, inputs=spans, outputs=tuple(grid.inputs[i] for i in linear))
    given = (*(inputs[i] for i in known), *(cotangents[k] for k in used))
    return _with(blank, linear, mapped(derived, back, *given))


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def _types(*_: Any, work: Work, grid: Grid) -> list[Any]:
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return [jax.core.ShapedArray(*each, sharding=whole) for each in _result_types(work, grid)]


_mapped = Primitive("jaxnlp_mapped")
_mapped.multiple_results = True
_mapped.def_abstract_eval(_types)
_mapped.def_impl(lambda *inputs, **params: _replay(backend(), False, *inputs, **params))
mlir.register_lowering(_mapped, functools.partial(_lower, ACCELERATOR))
mlir.register_lowering(_mapped, functools.partial(_lower, CPU), platform="cpu")
batching.fancy_primitive_batchers[_mapped] = _batch
ad.primitive_jvps[_mapped] = _jvp
ad.primitive_transposes[_mapped] = _transpose
