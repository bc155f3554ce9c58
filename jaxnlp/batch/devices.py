"""Spreading a batch over the devices of a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnlp.batch.members import Members, pad_rows
from jaxnlp.core.solution import Solution

# From one device's members, and how many of them are not padding, to their solutions.
OnDevice = Callable[[Members, Any], Solution]


def over_devices(solve: OnDevice, members: Members, mesh: Mesh | None) -> Solution:
    """Give each device an equal, contiguous share. The devices never communicate."""
    count = members.count
    if count == 0:
        one = jax.tree.map(lambda rows: jnp.zeros((1, *rows.shape[1:]), rows.dtype), members.rows)
        shapes = jax.eval_shape(lambda: solve(dataclasses.replace(members, rows=one), 0))
        return jax.tree.map(lambda part: jnp.zeros((0, *part.shape[1:]), part.dtype), shapes)
    if mesh is None:
        return solve(members, count)

    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(members)]
    if not any(seen.explicit_axes for seen in [jax.sharding.get_abstract_mesh(), *meshes]):
        # Explicit axes would put a layout in the results' types, which this caller does not expect.
        mesh = Mesh(mesh.devices, mesh.axis_names)
    share = -(-count // mesh.size)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def on_device(rows: Any, shared: Any) -> Solution:
        real = jnp.clip(count - share * lax.axis_index(mesh.axis_names), 0, share)
        return solve(dataclasses.replace(members, rows=rows, shared=shared), real)

    def laid_out(tree: Any, spec: PartitionSpec) -> Any:
        """A mesh with explicit axes makes the layout part of the type, and infers none."""
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec)) if mesh.explicit_axes else tree

    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    if count == share * mesh.size:
        return spread(laid_out(members.rows, split), laid_out(members.shared, whole))
    rows = pad_rows(laid_out(members.rows, whole), share * mesh.size)
    solutions = spread(laid_out(rows, split), laid_out(members.shared, whole))
    return jax.tree.map(lambda part: part[:count], laid_out(solutions, whole))
