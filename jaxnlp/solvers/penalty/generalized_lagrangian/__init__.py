"""The generalised Lagrangian method of Cheung (1999).

Each iteration minimises L = f - Σ φ(gᵢ, uᵢ, tᵢ), and sets each multiplier u to ∂φ/∂v. If a violated
constraint has been pushed inside, u was over-corrected, and takes the mean of its old and new
values.

These are the departures. `safeguards=False` turns off the last three.

- For v > 0 the update is u³ / (u + γ t v)². That is ∂φ/∂v; the printed formula lacks a factor u.
- Equalities use the first branch of φ on both sides. The paper has none.
- It stops by its own test, and searches L to a spacing of `tol` / 1000. The paper does not give
  its stopping test.
- The default t₀ is lowered for a steep constraint or a flat objective, and raised for a small
  constraint. The paper leaves this to the user.
- t waits while taking back an over-correction halves the error. On the linear section it grows
  tenfold whenever the error falls less than fourfold. Linear growth is too slow for a large
  multiplier, and for showing infeasibility.
- If L is unbounded outside the feasible region, t grows a hundredfold and later searches stay
  within max(1, |x|) of their start. An objective may fall faster than any penalty rises.
- A last step on difference quotients corrects x and u, and is kept only if it helps. Values alone
  leave the active constraints missed by about `tol`.
"""

from jaxnlp.solvers.penalty.generalized_lagrangian.solver import GeneralizedLagrangian

__all__ = ["GeneralizedLagrangian"]
