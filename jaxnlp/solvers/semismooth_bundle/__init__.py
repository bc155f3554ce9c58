"""The feasible-point bundle method of Mifflin (1977).

The paper gives no values for its parameters. These are the departures:

- Paper: Never stops. Here: The solver's own test, at a final radius.
- Paper: Rule I or rule II. Here: Both, by default. Rule I can crawl along a curved kink, and rule
  II is proved only for convex problems.
- Paper: Deletes for good; G can grow. Here: A rule masks a gradient, which may return. A new one
  replaces the least accurate of those with no weight. Fixed shapes; the remark after Lemma 4.4
  allows it.
- Paper: δ (printed ξ in Step 0) starts at the gradient's length. Here: δ starts at 1, and is
  measured against the gradients. The objective's units then do not matter.
- Paper: Uses the gradients of h as they are. Here: Scales each to the length of the objective's.
  Nor do the constraints' units.
- Paper: Has no bounds. Here: A near bound's normal joins the hull as a ray, and the line search
  stops at a bound. The first phase stays a rounding error inside. No trial crosses a bound, and the
  objective may be undefined on one.
- Paper: Assumes a generalised gradient everywhere, and g₀ ≠ 0. Here: A trial whose gradient is NaN
  shortens the step. A start whose gradient is NaN or zero is moved slightly. Autodiff gives NaN at
  some kinks, such as a norm at 0.
- Paper: Exact arithmetic. Here: Where the predicted decrease, or a violation, is within `tol`, the
  line search believes the slope. The objective may then rise by that much. Rounding hides the last
  decreases.
- Paper: Bounds e by 2Cα₁δ, for a Lipschitz constant C. Here: Computes e, with an allowance for
  rounding. It is tighter, needs no C, and holds under any rule.
"""

from jaxnlp.solvers.semismooth_bundle.solver import SemismoothBundle

__all__ = ["SemismoothBundle"]
