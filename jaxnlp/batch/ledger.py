"""The results of a batch, as one table for each dtype: recording a member is a write to each."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Ledger:
    """The structure of one member's results, and the shape and dtype of each leaf."""

    treedef: Any
    types: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, results: Any) -> "Ledger":
        leaves, treedef = jax.tree.flatten(results)
        return cls(treedef, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves))

    def blank(self, count: int, xp: Any = jnp) -> dict[str, Any]:
        widths: Counter[str] = Counter()
        for shape, name in self.types:
            widths[name] += math.prod(shape)
        return {name: xp.zeros((count, width), np.dtype(name)) for name, width in widths.items()}

    def row(self, results: Any) -> dict[str, Array]:
        """One member's results, as its row of each table."""
        flat = [leaf.ravel() for leaf in jax.tree.leaves(results) if leaf.size]
        return {
            name: jnp.concatenate([part for part in flat if part.dtype.name == name])
            for name in dict.fromkeys(name for _, name in self.types)
        }

    def write(self, tables: dict[str, Array], member: Array, rows: Any) -> dict[str, Array]:
        """Record each lane's row as its member's; a member past the end is dropped."""
        return {
            name: table.at[member].set(rows[name].T, mode="drop") for name, table in tables.items()
        }

    def read(self, tables: dict[str, Any]) -> Any:
        parts, used = [], Counter()
        for shape, name in self.types:
            table, start = tables[name], used[name]
            used[name] += math.prod(shape)
            parts.append(table[:, start : used[name]].reshape(len(table), *shape))
        return self.treedef.unflatten(parts)
