"""Scaling a sparse matrix, and finding what its entries connect."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

ROUNDS = 12  # each halves the logarithm of the imbalance


def finite(matrix: Any) -> Any:
    """A copy that stores no zero, and nothing that is not finite."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[~np.isfinite(matrix.data)] = 0
    matrix.eliminate_zeros()
    return matrix


def largest(matrix: Any, axis: int) -> np.ndarray:
    """The largest magnitude in each column (axis 0) or row (axis 1)."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[1 - axis])
    return abs(matrix).max(axis=axis).toarray().ravel()


def scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """With each row and each column multiplied by its factor."""
    return sparse.csr_array(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))


def equilibrated(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The factors that give each row and each column a largest entry near 1 (Ruiz, 2001)."""
    rows, columns = (np.ones(length) for length in matrix.shape)
    for _ in range(ROUNDS):
        current = scaled(matrix, rows, columns)
        for factors, axis in ((rows, 1), (columns, 0)):
            sizes = largest(current, axis)
            factors /= np.sqrt(np.where(sizes > 0, sizes, 1))
    return rows, columns


def components(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row and each column, which is shared by all that entries connect."""
    rows, size = matrix.shape[0], sum(matrix.shape)
    i, j = matrix.nonzero()
    graph = sparse.coo_array((np.ones(len(i), bool), (i, rows + j)), (size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:rows], labels[rows:]
