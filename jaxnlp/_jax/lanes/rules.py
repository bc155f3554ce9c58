"""How each primitive acts on arrays whose last axis is the lanes.

A rule gets the equation and its operands, and returns None to leave the work to `jax.vmap`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxnlp._jax.lanes import kernels

SMALL_PRODUCT = 4096  # multiplications in one lane; a larger product is better left to BLAS
SMALL_FACTOR = 16  # the order of a matrix; beyond it, unrolling takes too long to compile


class Rule(NamedTuple):
    """The operands in `data` are given lanes; those in `indices` must be shared by all."""

    apply: Callable[..., Any]
    data: slice
    indices: slice


RULES: dict[str, Rule] = {}


def add_lanes(value: Any, lanes: int) -> Array:
    """The same value in every lane."""
    shape = jnp.shape(value)
    return lax.broadcast_in_dim(value, (*shape, lanes), range(len(shape)))


def _rule(
    names: str, data: slice = slice(None), indices: slice = slice(0)
) -> Callable[[Callable[..., Any]], None]:
    return lambda apply: RULES.update(dict.fromkeys(names.split(), Rule(apply, data, indices)))


def _aval(atom: Any) -> Any:
    return atom.aval


def _result_shape(equation: JaxprEqn, like: Array) -> tuple[int, ...]:
    return (*_aval(equation.outvars[0]).shape, like.shape[-1])


@_rule(
    "abs add add_any and atan2 ceil clamp convert_element_type copy div eq exp exp2 expm1 floor "
    "ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem "
    "round rsqrt select_n sign sqrt square stop_gradient sub tanh xor sin cos tan "
    "one_minus_square polynomial fma fmuladd log2 jaxnlp_rounded_once"
)
def _elementwise(equation: JaxprEqn, *operands: Array) -> Array:
    shape = _result_shape(equation, operands[0])
    full = [a if a.shape == shape else jnp.broadcast_to(a, shape) for a in operands]
    return equation.primitive.bind(*full, **equation.params)


@_rule("concatenate rev split squeeze stack unstack optimization_barrier")
def _along_leading_axes(equation: JaxprEqn, *operands: Array) -> Any:
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else results


@_rule("broadcast_in_dim")
def _broadcast(equation: JaxprEqn, operand: Array) -> Array:
    shape = _result_shape(equation, operand)
    axes = (*equation.params["broadcast_dimensions"], len(shape) - 1)
    return lax.broadcast_in_dim(operand, shape, axes)


@_rule("reshape")
def _reshape(equation: JaxprEqn, operand: Array) -> Array:
    order = equation.params["dimensions"]
    return lax.reshape(operand, _result_shape(equation, operand), order and (*order, len(order)))


@_rule("transpose")
def _transpose(equation: JaxprEqn, operand: Array) -> Array:
    return lax.transpose(operand, (*equation.params["permutation"], operand.ndim - 1))


@_rule("tile")
def _tile(equation: JaxprEqn, operand: Array) -> Array:
    return jnp.tile(operand, (*equation.params["reps"], 1))


@_rule("slice")
def _slice(equation: JaxprEqn, operand: Array) -> Array:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"]
    return lax.slice(operand, (*starts, 0), (*limits, operand.shape[-1]), strides and (*strides, 1))


@_rule("pad", slice(1), indices=slice(1, 2))
def _pad(equation: JaxprEqn, operand: Array, fill: Array) -> Array:
    return lax.pad(operand, fill, (*equation.params["padding_config"], (0, 0, 0)))


@_rule("dynamic_slice", slice(1), indices=slice(1, None))
def _dynamic_slice(equation: JaxprEqn, operand: Array, *starts: Array) -> Array:
    sizes = _result_shape(equation, operand)
    return lax.dynamic_slice(operand, _with_origin(starts), sizes, allow_negative_indices=False)


@_rule("dynamic_update_slice", slice(2), indices=slice(2, None))
def _dynamic_update(equation: JaxprEqn, operand: Array, update: Array, *starts: Array) -> Array:
    starts = _with_origin(starts)
    return lax.dynamic_update_slice(operand, update, starts, allow_negative_indices=False)


def _with_origin(starts: tuple[Array, ...]) -> tuple[Array, ...]:
    return (*starts, jnp.zeros_like(starts[0]) if starts else jnp.zeros((), int))


@_rule("gather", slice(1), indices=slice(1, 2))
def _gather(equation: JaxprEqn, operand: Array, indices: Array) -> Array:
    params, numbers = dict(equation.params), equation.params["dimension_numbers"]
    last = len(_result_shape(equation, operand)) - 1
    params["dimension_numbers"] = numbers._replace(offset_dims=(*numbers.offset_dims, last))
    params["slice_sizes"] = (*params["slice_sizes"], operand.shape[-1])
    return equation.primitive.bind(operand, indices, **params)


@_rule("scatter scatter-add", slice(0, 3, 2), indices=slice(1, 2))
def _scatter(equation: JaxprEqn, operand: Array, indices: Array, updates: Array) -> Array:
    numbers = equation.params["dimension_numbers"]
    window = (*numbers.update_window_dims, updates.ndim - 1)
    params = {**equation.params, "dimension_numbers": numbers._replace(update_window_dims=window)}
    return equation.primitive.bind(operand, indices, updates, **params)


_COMBINERS = {
    "sum": lax.add,
    "prod": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}


@_rule(" ".join(f"reduce_{name}" for name in _COMBINERS))
def _reduce(equation: JaxprEqn, operand: Array) -> Array:
    if operand.size == 0:
        return equation.primitive.bind(operand, **equation.params)
    combine = _COMBINERS[equation.primitive.name.removeprefix("reduce_")]
    for axis in sorted(equation.params["axes"], reverse=True):
        operand = kernels.fold(combine, operand, axis)
    return operand


@_rule("cumsum")
def _cumsum(equation: JaxprEqn, operand: Array) -> Array:
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    if not 0 < operand.shape[axis] <= SMALL_FACTOR:
        return lax.cumsum(operand, axis, reverse)
    return kernels.running_sum(operand, axis, reverse)


@_rule("dot_general", slice(0))
def _dot(equation: JaxprEqn, left: Array, right: Array) -> Array | None:
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    shared = [
        a.ndim == _aval(atom).ndim for a, atom in zip((left, right), equation.invars, strict=True)
    ]
    shape = _result_shape(equation, right if shared[0] else left)
    terms = math.prod(left.shape[axis] for axis in left_summed)
    work = terms * math.prod(shape[:-1])
    # BLAS gains nothing on each lane's own matrix times a vector, and most on a shared matrix.
    own_matrix_by_vector = not any(shared) and work * shape[-1] <= max(left.size, right.size)
    small = work <= SMALL_PRODUCT and not (any(shared) and terms > SMALL_FACTOR)
    floats = (
        left.dtype == right.dtype == _aval(equation.outvars[0]).dtype and left.dtype.kind == "f"
    )
    if not (floats and work and (small or own_matrix_by_vector)):
        return None
    left, right = (
        add_lanes(a, shape[-1]) if s else a for a, s in zip((left, right), shared, strict=True)
    )

    def arranged(operand: Array, summed: Any, batch: Any, first_free: int) -> Array:
        """The operand as (terms, *shape)."""
        free = [axis for axis in range(operand.ndim - 1) if axis not in (*summed, *batch)]
        operand = lax.transpose(operand, (*summed, *batch, *free, operand.ndim - 1))
        operand = operand.reshape(terms, *operand.shape[len(summed) :])
        axes = (*range(1 + len(batch)), *range(first_free, first_free + len(free)), len(shape))
        return lax.broadcast_in_dim(operand, (terms, *shape), axes)

    products = arranged(left, left_summed, left_batch, 1 + len(left_batch)) * arranged(
        right, right_summed, right_batch, left.ndim - len(left_summed)
    )
    return kernels.fold(lax.add, products, 0)


def _is_small_square(matrix: Array) -> bool:
    return matrix.ndim == 3 and matrix.dtype.kind == "f" and 0 < len(matrix) <= SMALL_FACTOR


@_rule("cholesky")
def _cholesky(equation: JaxprEqn, matrix: Array) -> Array | None:
    return kernels.cholesky(matrix) if _is_small_square(matrix) else None


@_rule("triangular_solve")
def _triangular_solve(equation: JaxprEqn, matrix: Array, rhs: Array) -> Array | None:
    params = equation.params
    if not _is_small_square(matrix) or params["unit_diagonal"] or not params["left_side"]:
        return None
    if params["transpose_a"]:
        matrix = jnp.swapaxes(matrix, 0, 1)
    return kernels.substitute(matrix, rhs, forward=params["lower"] != params["transpose_a"])
