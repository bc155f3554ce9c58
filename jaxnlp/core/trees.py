"""Pytree tools: flattening to one vector, and splitting arrays from static data."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.linalg.dense import joined

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can trace this leaf."""
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, (Array, bool, int, float, complex))


@dataclass(frozen=True)
class Layout:
    """How a pytree of arrays is laid out along one vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def flatten(self, tree: Any, dtype: np.dtype) -> Array:
        pieces = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
        return joined(jnp.zeros(0, dtype), *pieces)

    def unflatten(self, vector: Array) -> Any:
        """The pytree; leading axes of `vector` lead every leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape((*vector.shape[:-1], *shape)))
            start = stop
        return self.treedef.unflatten(leaves)

    def __str__(self) -> str:
        return str(self.treedef.unflatten([f"shape {shape}" for shape in self.shapes]))


@dataclass(frozen=True)
class Skeleton:
    """A pytree without its numbers: hashable, so that it can key a compilation."""

    treedef: Any
    static: tuple[Any, ...]

    @classmethod
    def split(cls, tree: Any) -> tuple["Skeleton", list[Any]]:
        leaves, treedef = jax.tree.flatten(tree)
        static = tuple([None if is_numeric(leaf) else hashable(leaf) for leaf in leaves])
        numbers = [leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None]
        return cls(treedef, static), numbers

    def fill(self, numbers: list[Any]) -> Any:
        remaining = iter(numbers)
        return self.treedef.unflatten(
            next(remaining) if leaf is None else leaf.value if isinstance(leaf, ById) else leaf
            for leaf in self.static
        )


class ById:
    """Stands for an unhashable leaf, by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ById) and other.value is self.value


def hashable(leaf: Any) -> Any:
    """The leaf, or what stands for it in a key."""
    try:
        hash(leaf)
    except TypeError:
        return ById(leaf)
    return leaf
