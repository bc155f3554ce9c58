"""Active constraints whose gradients depend on each other, or vanish."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxnlp.core import scales
from jaxnlp.explain import matrices
from jaxnlp.explain.model import Answer
from jaxnlp.explain.report import Section

MOST_ENTRIES = 1_000_000  # in the active rows: more could take minutes to factorise
NEARBY = 0.01  # of the reach: the gradients there show the curvature


def dependent(answer: Answer, active: np.ndarray, angle: float) -> Section:
    """Those with a part in a combination of unit gradients that is shorter than `angle`."""
    model, movable = answer.model, answer.reach > 0
    # With its integers fixed, a row that switches a variable off always repeats that one's bound.
    if not model.has_jacobian or model.integer.any():
        return Section.of()
    jacobian, entered = _lasting_slopes(answer)
    normals = sparse.vstack([jacobian, sparse.eye_array(model.size)], format="csr")
    active = active & np.r_[entered, movable]
    normals = sparse.csr_array(normals)[active][:, movable]
    if not active[: model.rows].any() or normals.nnz > MOST_ENTRIES:
        return Section.of()

    normals = matrices.scaled(normals, *matrices.equilibrated(normals))
    count, size = normals.shape
    # Solving with angle² + A Aᵀ keeps the part of a vector that Aᵀ sends to less than the angle.
    blocks = [
        [angle * sparse.eye_array(size), normals.T],
        [normals, -angle * sparse.eye_array(count)],
    ]
    factor, weights = (
        splu(sparse.block_array(blocks, format="csc")),
        scales.probe_vector(count, np.dtype(float)),
    )
    for _ in range(3):
        weights = -angle * factor.solve(np.pad(weights, (size, 0)))[size:]
    shares = np.zeros(len(active))
    shares[active] = np.abs(weights)
    involved = (shares > 1e-3 * shares.max()) & (shares.max() > 1e-3)
    return Section.ranked(
        "dependent", model.names, involved, None, answer.constraint_detail, shares
    )


def _lasting_slopes(answer: Answer) -> tuple[Any, np.ndarray]:
    """The Jacobian, less what vanishes before the row has moved by its tolerance, as for x² = 0.

    Also the rows that some variable can move.
    """
    probe = scales.probe_vector(answer.model.size, np.dtype(float))
    nearby = answer.linear(answer.x + NEARBY * probe * answer.reach)
    ones = np.ones(answer.model.rows)
    here, there = (
        matrices.scaled(matrices.finite(at.jacobian), ones, answer.reach)
        for at in (answer.here, nearby)
    )
    # A slope a with curvature b is gone once the row has changed by a² / 2b.
    allowed = 100 * answer.judgement.errors.allowed_rows.astype(float)
    lasting = here.power(2) > sparse.diags_array(2 * allowed / NEARBY) @ abs(there - here)
    return here.multiply(lasting), matrices.largest(abs(here) + abs(there), 1) > 0
