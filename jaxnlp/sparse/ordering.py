"""A fill-reducing order of elimination: METIS's if it is installed, and otherwise our own."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from jaxnlp._jax.sparsity.facts import Links
from jaxnlp.sparse.elimination import elimination_tree
from jaxnlp.sparse.scalar_layout import scalar_time

# A variable with so many times √n neighbours is dense, as in AMD (Amestoy, Davis and Duff, 2004).
DENSE_DEGREE = 10


def nested_dissection(graph: Links) -> np.ndarray:
    """The variables of a symmetric pattern in their order of elimination, with dense ones last.

    Separators come after the parts that they separate, so the tree is shallow even for a chain.
    """
    dense = np.diff(graph.indptr) > DENSE_DEGREE * np.sqrt(graph.shape[0])
    (order,) = np.nonzero(~dense)
    upper = sparse.triu(graph[order][:, order], 1)
    if upper.nnz:
        edges: Links = sparse.csr_array(upper + upper.T)
        order = order[_by_metis(edges) if find_spec("pymetis") else _without_metis(edges)]
    return np.concatenate([order, np.flatnonzero(dense)])


def _by_metis(edges: Links) -> np.ndarray:
    """Karypis and Kumar (1998)."""
    import pymetis

    found, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))
    return np.asarray(found)


def _without_metis(edges: Links) -> np.ndarray:
    """Levels separate chains and meshes well. Networks do better by minimum degree."""
    orders = _by_levels(edges), _by_minimum_degree(edges)
    return min(orders, key=lambda order: scalar_time(elimination_tree(edges, order)))


def _by_minimum_degree(edges: Links) -> np.ndarray:
    """Liu (1985). SciPy gives it only with a factorisation, so we ask for one that drops all."""
    dominant = (sparse.diags_array(np.diff(edges.indptr) + 1.0) - edges.astype(float)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c)


def _by_levels(edges: Links) -> np.ndarray:
    """George and Liu (1978): cut each connected part at some distance from its end."""
    left, separators = np.arange(edges.shape[0]), []
    while left.size:
        cut = _separators(edges)
        separators.append(left[cut])
        left, edges = left[~cut], edges[~cut][:, ~cut]
    return np.concatenate(separators[::-1])


def _separators(edges: Links) -> np.ndarray:
    """In each part, the level that is smallest for the sides that it makes."""
    part = csgraph.connected_components(edges, directed=False)[1]
    sizes = np.bincount(part)
    starts, level = np.cumsum(sizes) - sizes, np.diff(edges.indptr).max() - np.diff(edges.indptr)
    for _ in range(3):  # The farthest from the farthest is near an end.
        ends = np.lexsort((-level, part))[starts]
        level = csgraph.dijkstra(edges, indices=ends, unweighted=True, min_only=True).astype(int)
    # Of a level, only those with a neighbour in the next are needed.
    rows, columns = edges.nonzero()
    needed = np.bincount(rows[level[columns] > level[rows]], minlength=len(part)) > 0
    # A part has no more levels than variables, so that its own places can stand for them.
    place, owner = starts[part] + level, np.repeat(np.arange(len(sizes)), sizes)
    width = np.bincount(place[needed], minlength=len(part))
    reached = np.cumsum(np.bincount(place, minlength=len(part))) - starts[owner]
    sides = (reached - width) * (sizes[owner] - reached)
    merit = np.where(width > 0, sides / np.maximum(width, 1), 0)
    best = np.lexsort((-merit, owner))[starts]
    # A part that no level divides is a clique, or a single variable, and is taken whole.
    return np.where(merit[best][part] > 0, needed & (place == best[part]), True)
