"""Reading a batch: which inputs have a row for each member, and which all of them share."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxnlp._jax.mapping import Grid
from jaxnlp.core.inputs import NO_ARGS
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.trees import Layout, Skeleton, is_numeric


class Settings(NamedTuple):
    """What shapes the compiled programs of a batch."""

    axes: tuple[int | None, ...]
    size: int
    lanes: int | None
    mesh: Mesh | None
    history: bool
    progress: bool
    keep_last: bool


def read_axes(
    x0: Any, args: Any, in_axes: Any, held: Any = None
) -> tuple[tuple[int | None, ...], int]:
    """The batch axis of each number in `(x0, args, held)`, and the size of the batch.

    `held` is like `x0`, and has the arrays of a model that are not variables.
    """
    if not isinstance(in_axes, (tuple, list)):
        in_axes = (in_axes, in_axes)
    elif len(in_axes) == 1 and args is NO_ARGS:
        in_axes = (in_axes[0], None)
    if len(in_axes) != 2:
        raise ValueError(
            f"`in_axes` must be one axis, or a pair for (x0, args), not {in_axes!r}. "
            "Use (None, 0) for one start and many args."
        )
    axes, sizes = [], {}
    inputs = [("x0", x0, in_axes[0]), ("args", args, in_axes[1])]
    for name, tree, prefix in inputs + [("x0", held, in_axes[0])] * (held is not None):
        for (path, leaf), axis in zip(
            jax.tree.leaves_with_path(tree), _spread_axes(name, tree, prefix), strict=True
        ):
            if is_numeric(leaf):
                where = name + jax.tree_util.keystr(path)
                axes.append(_checked_axis(where, np.shape(leaf), axis))
                if axis is not None:
                    sizes.setdefault(np.shape(leaf)[axis], where)
    if not sizes:
        raise ValueError("`in_axes` batches nothing. Batch x0 or args, or call `solve`.")
    if len(sizes) > 1:
        found = ", ".join(f"`{where}` has {size}" for size, where in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {found}. Mark what all members share with None in "
            "`in_axes`: (None, 0) gives them one start."
        )
    return tuple(axes), next(iter(sizes))


def _spread_axes(name: str, tree: Any, prefix: Any) -> list[Any]:
    axes, treedef = jax.tree.flatten(prefix, is_leaf=lambda node: node is None)
    try:
        branches = treedef.flatten_up_to(tree)
    except (TypeError, ValueError):
        raise ValueError(
            f"`in_axes` does not fit `{name}`: {prefix!r} is no prefix of "
            f"{jax.tree.structure(tree)}. Give one axis, or a pytree of them like `{name}`."
        ) from None
    return [axis for axis, tree in zip(axes, branches, strict=True) for _ in jax.tree.leaves(tree)]


def _checked_axis(where: str, shape: tuple[int, ...], axis: Any) -> int | None:
    if axis is None:
        return None
    if not isinstance(axis, (int, np.integer)) or isinstance(axis, bool):
        raise TypeError(f"`in_axes` must hold integers or None, not {axis!r}.")
    if not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"`in_axes` batches `{where}` along axis {axis}, but its shape is {shape}. "
            "Mark it with None in `in_axes` if all members share it."
        )
    return int(axis) % len(shape)


def one_member(tree: Any, axes: tuple[int | None, ...]) -> Any:
    """A stand-in with the types of one member's numbers, which the first of the axes belong to."""
    skeleton, numbers = Skeleton.split(tree)

    def blank(number: Any, axis: int) -> np.ndarray | jax.Array:
        shape, dtype = _without(np.shape(number), axis), jax.typeof(number).dtype
        if not isinstance(dtype, np.dtype):  # a random key
            return jnp.zeros(shape, dtype)
        return np.broadcast_to(np.zeros((), dtype), shape)

    pairs = zip(numbers, axes, strict=False)
    return skeleton.fill([a if axis is None else blank(a, axis) for a, axis in pairs])


def in_front(held: Any, axes: tuple[int | None, ...], count: int) -> Any:
    """The arrays that the last of the axes belong to, each with a row for every member."""
    leaves, treedef = jax.tree.flatten(held)
    pairs = zip(leaves, axes[len(axes) - len(leaves) :], strict=True)
    shared = lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape))
    return treedef.unflatten(shared(a) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs)


def _without(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    return tuple(length for i, length in enumerate(shape) if i != axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Members:
    """A pytree for each member. Leaves are kept by position: as `rows`, or else as `shared`.

    Attributes:
        grid: if there is one, some members may share a row.
    """

    rows: dict[int, Any]
    shared: dict[int, Any]
    treedef: Any = field(metadata={"static": True})
    grid: Grid | None = field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, axes: Sequence[int | None]) -> "Members":
        leaves, treedef = jax.tree.flatten(tree)
        pairs = list(enumerate(zip(leaves, axes, strict=True)))
        first = lambda leaf, axis: jnp.moveaxis(leaf, axis, 0) if axis else leaf
        rows = {i: first(leaf, axis) for i, (leaf, axis) in pairs if axis is not None}
        return cls(rows, {i: leaf for i, (leaf, axis) in pairs if axis is None}, treedef)

    @classmethod
    def on(cls, grid: Grid, tree: Any) -> "Members":
        """From a pytree whose leaves are the grid's inputs."""
        leaves, treedef = jax.tree.flatten(tree)
        pairs = zip(leaves, grid.inputs, strict=True)
        flat = [lax.collapse(leaf, 0, sum(span)) if any(span) else leaf for leaf, span in pairs]
        axes = [0 if any(span) else None for span in grid.inputs]
        return replace(cls.of(flat, axes), treedef=treedef, grid=grid)

    @property
    def count(self) -> int:
        return len(next(iter(self.rows.values()))) if self.grid is None else self.grid.count

    @property
    def size(self) -> int:
        """The numbers in one member's pytree."""
        own = sum(math.prod(rows.shape[1:]) for rows in self.rows.values())
        return own + sum(map(np.size, self.shared.values()))

    def take(self, member: Any) -> dict[int, Any]:
        """The rows of these members. One past the end gets the last one's."""
        grid, member = self.grid, jnp.minimum(member, self.count - 1)
        row = lambda i: member if grid is None else grid.row(grid.inputs[i], member)
        return {i: jnp.asarray(rows).at[row(i)].get(mode="clip") for i, rows in self.rows.items()}

    def every(self) -> dict[int, Any]:
        """The rows of all the members."""
        if all(len(rows) == self.count for rows in self.rows.values()):
            return self.rows
        return self.take(jnp.arange(self.count, dtype=jnp.int32))

    def member(self, own: dict[int, Any]) -> Any:
        """The pytree with these leaves in place of the rows."""
        leaves = self.shared | own
        return self.treedef.unflatten(leaves[i] for i in range(len(leaves)))

    def blank(self) -> Any:
        """A member with zeros for its own leaves."""
        return self.member({i: jnp.zeros(a.shape[1:], a.dtype) for i, a in self.rows.items()})


def multiplier_axes(
    multipliers: Multipliers | None, layouts: Multipliers, count: int
) -> list[int | None]:
    """A warm start's leaf is batched if it has one more axis than a member's; else shared."""
    axes = []
    for part, layout in zip(multipliers or (), layouts, strict=False):
        shapes = Layout.of(part).shapes
        for shape, needed in itertools.zip_longest(shapes, layout.shapes[: len(shapes)]):
            axes.append(0 if needed is not None and shape == (count, *needed) else None)
    return axes


def pad_rows(tree: Any, count: int) -> Any:
    """Lengthen every leaf to `count` rows, with copies of its last."""

    def pad(rows: Any) -> Any:
        if len(rows) == count:
            return rows
        copies = jnp.broadcast_to(rows[-1], (count - len(rows), *rows.shape[1:]))
        return jnp.concatenate([rows, copies])

    return jax.tree.map(pad, tree)
