"""Meshes with explicit axes, along which an array's layout is part of its type."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxnlp._jax.backends import backend

_SYMPTOMS = ("ShardingTypeError", "`Explicit` axes", "is not found in mesh")


def typed_meshes(tree: Any) -> list[Any]:
    """The abstract meshes with explicit axes that the arrays of a pytree lie on."""
    return [s.mesh for s in map(_sharding, jax.tree.leaves(tree)) if s and s.mesh.explicit_axes]


def splitting_mesh(tree: Any) -> Any:
    """The abstract mesh along whose explicit axes some array is split, or None."""
    return next((_sharding(leaf).mesh for leaf in jax.tree.leaves(tree) if _is_split(leaf)), None)


def replicated(tree: Any) -> Any:
    """The same arrays, none of them split along an explicit axis."""

    def whole(leaf: Any) -> Any:
        return laid_out(leaf, _sharding(leaf).mesh, ()) if _is_split(leaf) else leaf

    return jax.tree.map(whole, tree)


def laid_out(tree: Any, mesh: Any, axes: tuple[Any, ...]) -> Any:
    """With each leading axis split over those of `axes` that are explicit. XLA infers the rest."""
    if not mesh.explicit_axes:
        return tree
    explicit = tuple(axis for axis in axes if axis in mesh.explicit_axes)
    spec = PartitionSpec(explicit) if explicit else PartitionSpec()
    return jax.sharding.reshard(tree, NamedSharding(mesh, spec))


def placement() -> tuple[Any, ...]:
    """The settings that decide the dtype of a new array, where it lies, and what suits that."""
    settings: Any = jax.config
    mesh = jax.sharding.get_abstract_mesh()
    return settings.jax_enable_x64, settings.jax_default_device, mesh, backend()


@contextmanager
def sharding_advice() -> Iterator[None]:
    """Add the cure to JAX's complaints about explicit axes."""
    try:
        yield
    except Exception as error:
        if any(symptom in f"{type(error).__name__}: {error}" for symptom in _SYMPTOMS):
            error.add_note(
                "An array in `args`, or one that a function captures, is split along an explicit "
                "mesh axis. If that axis counts problems, pass it in `args` of solve_batch, in "
                "place of jax.vmap. Otherwise replicate it with jax.sharding.reshard, give the "
                "operation an `out_sharding`, or make the mesh's axes AxisType.Auto."
            )
        raise


def _sharding(leaf: Any) -> Any:
    return jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None


def _is_split(leaf: Any) -> bool:
    sharding = _sharding(leaf)
    return sharding is not None and any(part is not None for part in sharding.spec)
