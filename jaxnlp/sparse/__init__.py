"""Sparse structure: detection, colouring, ordering, and the algebra that they make."""

from jaxnlp.sparse.algebra import sparse_algebra

__all__ = ["sparse_algebra"]
