"""The accelerated multiplier method of Betts (1977).

Numbers in parentheses are the paper's equations. The basis B is the set of constraints taken to be
active. The penalty P is the sum of c² over B, and of min(c, 0)² over the other inequalities.

- Step 1. Minimise J = f − λ·c + r P within the bounds (12).
- Step 2. If r P did not fall, the constraints may be inconsistent: go to Step 6.
- Step 3. Fit λ to the Kuhn–Tucker conditions by sign-constrained least squares (19), and revise B.
  Equalities are always in. An inequality enters if it is violated and has a multiplier, and leaves
  if neither holds. At most n enter, the most violated first.
- Step 4. If B is full, go to Step 6.
- Step 5. Extrapolate: take one Newton–Raphson step on the Kuhn–Tucker equations of B (32),
  shortened until P falls. This converges quadratically. Go to Step 7.
- Step 6. Minimise P alone.
- Step 7. Repeat Step 3. If P stayed positive and B has no satisfied constraint to drop, the
  constraints are inconsistent.
- Step 8. Test the Kuhn–Tucker error (40) and the length of the remaining step (42).
- Step 9, 10. Set r = max(r_e, r_m, r_b), and return to Step 1. r_e minimises the norm of ∇J, r_m =
  10 max λ², and r_b = κ r.

The paper leaves its minimiser and its scaling to other publications. These are the departures:

- Signs. Multipliers are the negatives of his. One convention serves all solvers.
- Hessians. They are exact by default. With `"rank_one"`, those of L and P are kept apart and
  carried through the cycles, as he does; they skip a wild trial, and are reset after four cycles
  without progress. Automatic differentiation gives them, and they save evaluations.
- Steps 1 and 6. A trust region on a piecewise quadratic model, not `RankOne`'s line search. Step 1
  ends once the predicted gain is below r P / 10. The model foresees the inequalities that a step
  would violate. More accuracy than the multipliers have is wasted.
- Saddles. With exact Hessians, a step that has no slope follows negative curvature. His run of
  11.10 ends on a saddle of P.
- Multipliers. We minimise (19), with a column for each active bound. Only the 4n + 16 lowest
  inequalities take part. (22) lacks a factor 2. The cut keeps the work linear in the constraints.
- Basis. A constraint whose gradient depends on earlier ones takes no room, and an active bound
  takes one place. The threshold of Rule 2 is min(δ₁, `tol` / r). Repeated rows must not fill B. A
  large r pins even a needless constraint within δ₁ of zero.
- Step 2. It does not apply at a feasible point. r P cannot fall from zero.
- Start. A basis that is full from the start goes straight to Step 6. His tables show no subproblem
  for such runs.
- Step 5. (32) is solved as a very stiff penalty model, within the bounds. A step also passes if it
  halves the residual of (32). At most three lengths are tried. Dependent rows make (32) singular,
  and P cannot fall where it is already zero.
- Weight. r_e and r_m raise r at most 1000-fold a cycle, and κ is not applied after a Step 1 that
  ended feasible. Both estimates are erratic far from a solution, and a needless weight only adds
  ill-conditioning.
- Runaways. If Step 1 runs far from the constraints, it returns to the least violated point with a
  larger r. If f falls without limit at feasible points, the status is `UNBOUNDED`. With a small r,
  J may have no minimum.
- Step 7. `INFEASIBLE` also needs ∇P = 0, and a second attempt from the start with r 10,000 times
  larger. A light weight can lead into a local minimum of P. The verdict is still local.
- Step 8. It is applied at every point, with the step that the current phase proposes in (42).
  Success always needs the shared check at `tol`. Once that passes, (40) and (42) yield to rounding,
  or after 20 more passes. Eight cycles that do not halve the error end in `STALLED`. δ₁ = 1e-5
  bounds a squared error, so his tests alone accept about three digits.
- Scaling. If a solve is still running after 64 evaluations (256 with `"rank_one"`), and at each
  doubling, it starts anew from its point if the units are 30 times off. Units from a far start make
  J so stiff that the solve creeps.
- Rounding. An inequality whose rounding error exceeds what the check excuses is aimed at from just
  inside. Large constraints can then be met in float32.
"""

from jaxnlp.solvers.accelerated_multiplier.method import AcceleratedMultiplier

__all__ = ["AcceleratedMultiplier"]
