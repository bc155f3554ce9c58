"""Between the user's pytrees and sense, and the solver's vectors."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxnlp.core.loop import Outcome
from jaxnlp.core.solution import History, Multipliers, Solution
from jaxnlp.core.trees import Layout


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shapes:
    """The layout of each kind of multiplier; and the sign of the objective, -1 to maximise."""

    layouts: Multipliers
    sign: int

    def flat(self, multipliers: Multipliers, dtype: np.dtype, nan_starts_cold: bool) -> Multipliers:
        """One member's warm start; a part that is None counts as zero."""
        flat = []
        for name, part, layout in zip(Multipliers._fields, multipliers, self.layouts, strict=True):
            if part is not None and Layout.of(part) != layout:
                raise ValueError(
                    f"`multipliers.{name}` is {Layout.of(part)}, but this problem needs {layout}. "
                    "Pass the multipliers of a solution of the same problem."
                )
            vector = jnp.zeros(layout.size, dtype) if part is None else layout.flatten(part, dtype)
            # A failed solve's multipliers must not sink the next one.
            kept = jnp.isfinite(vector)
            if name == "lower" and nan_starts_cold:
                kept |= jnp.isnan(vector[0])
            flat.append(jnp.where(kept, vector, 0))
        return Multipliers(*flat)

    def solution(self, outcome: Outcome, history: History | None) -> Solution:
        """Batch axes pass through."""
        return Solution(
            x=self.layouts.lower.unflatten(outcome.x),
            value=self.sign * outcome.value,
            status=outcome.status,
            multipliers=Multipliers(*map(Layout.unflatten, self.layouts, outcome.multipliers)),
            residuals=outcome.residuals,
            stats=outcome.stats,
            history=None if history is None else self.history(history),
            bound=None if outcome.bound is None else self.sign * outcome.bound,
        )

    def history(self, flat: History) -> History:
        return History(self.layouts.lower.unflatten(flat.x), self.sign * flat.value, flat.residuals)
