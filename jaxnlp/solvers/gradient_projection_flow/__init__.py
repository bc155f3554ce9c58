"""The continuous gradient projection method of Tanabe (1974).

These are the departures:

- Paper: Maximises. Here: Minimises, unless `maximize=True`. One convention for all solvers.
- Paper: Assumes a feasible start. Here: Levenberg–Marquardt steps on the violation find one. They
  ignore the objective and stop short of the bounds. The objective may be undefined outside the
  constraints, or singular on a bound.
- Paper: Slacks are variables. Here: They are recomputed from x at each step, and scaled by the
  length of their row's gradient. The units of a constraint then do not matter.
- Paper: A zero slack stays zero. Here: A slack whose multiplier is negative is opened. A start on a
  boundary could never leave it.
- Paper: Step control is not specified; the tables double and halve Δt. Here: Δt follows Merson's
  error estimate, by a factor from 0.2 to 3.
- Paper: "Active" is not defined. Here: Near rows, and at most the nearest 2n + 20 inequalities.
  Fixed shapes.
- Paper: Solves the normal equations (4.1). Here: QR factors. They do not square the condition
  number.
- Paper: Corrects by a second flow (15), printed with the wrong sign and Δf for ∇f. Here:
  Gauss–Newton steps on G, with a move along Ψ that undoes any rise in f. Quadratic convergence, to
  rounding.
- Paper: Euclidean metric. Here: After `adapt_after` steps, a BFGS metric, which is dropped and
  begun afresh if progress stops. An explicit integrator needs steps in proportion to the condition
  number.
"""

from jaxnlp.solvers.gradient_projection_flow.solver import GradientProjectionFlow

__all__ = ["GradientProjectionFlow"]
