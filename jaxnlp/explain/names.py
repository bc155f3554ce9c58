"""The names of a vector's entries, as the user would index their pytrees."""

import json
from typing import Any

import jax
import numpy as np

from jaxnlp.core.trees import Layout


class Names:
    """For the leaves of some named pytrees, one after another."""

    def __init__(self, **layouts: Layout) -> None:
        self.arrays: list[str] = []
        self._shapes: list[tuple[int, ...]] = []
        for root, layout in layouts.items():
            tree = layout.treedef.unflatten(range(len(layout.shapes)))
            self.arrays += [path_name(root, path) for path, _ in jax.tree.leaves_with_path(tree)]
            self._shapes += layout.shapes
        self._starts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self._shapes)])

    def leaf(self, index: int) -> int:
        """The number of the array that holds an entry."""
        return int(np.searchsorted(self._starts, index, side="right")) - 1

    def __getitem__(self, index: int) -> str:
        leaf = self.leaf(index)
        place = np.unravel_index(index - self._starts[leaf], self._shapes[leaf])
        return self.arrays[leaf] + (f"[{', '.join(map(str, place))}]" if place else "")


def path_name(root: str, path: tuple[Any, ...]) -> str:
    """Such as `x["speed"]` or `x.layers[0].weight`."""

    def step(entry: Any) -> str:
        key = getattr(entry, "key", None)
        return f"[{json.dumps(key, ensure_ascii=False)}]" if isinstance(key, str) else str(entry)

    return root + "".join(map(step, path))
