"""What SUMT, PowellMultiplier and KowalikOsborneRyan share.

These are the departures from Asaadi (1971). Those marked † are off with `safeguards=False`.

- Thesis: Minimisers have no bounds. Here: A variable at an active bound is fixed, and trials are
  projected. No trial may cross a bound, and bounds need no penalty.
- Thesis: Each method stops by its own test. Here: That test only ends the attempt; success needs
  the shared check, and a closed primal-dual gap. A small change is no proof of optimality.
- Thesis: Multipliers come from the penalty's gradient. Here: They are corrected by least squares. A
  small constraint times a large weight is mostly rounding.
- Thesis: Powell's direction test, and his test before raising σ, are misprinted. Here: They follow
  his papers and the thesis's text.
- Thesis: POWCON shifts an inequality after its Heaviside conversion. Here: The term is min(g + θ,
  0)². It has no kink, and is the joint penalty that the last chapter asks for.
- Thesis: SUMT is given an interior start. Here: It searches for one; a row with no interior gets an
  exterior penalty. Users' starts are often infeasible.
- Thesis: OPTKOV's F holds (f − X)². Here: It holds max(f − X, 0)² †. A level above the optimum is
  then attained at once, and x is not drawn uphill to it.
- Thesis: OPTKOV's step doubles in phase I. Here: After six doublings it grows a hundredfold †. An
  unbounded problem is otherwise not found out in time.
- Thesis: OPTKOV weighs the violations by 1, and takes the tangent parameter itself. Here: The
  weight follows the multipliers, and the level stops just short of the estimate †. Morrison's
  parameter crawls if the multipliers are large, and at the optimum itself F no longer fixes x.
- Thesis: A level is attained if √F < EPS, and the first upper bound is f(x0). Here: It is attained
  at a thousandth of the expected f − X, and only an attained level is an upper bound †. Fewer
  evaluations, and the start may be infeasible.
- Thesis: The accuracy of each minimisation is not given. Here: It follows `tol`: a tenth of the
  gradient that the check allows, or without derivatives `tol` / 1000 in x. A steep constraint is
  otherwise missed by more than `tol`.
- Thesis: OPTKOV minimises F. Here: F is divided by twice the expected f − X; with
  `safeguards=False`, by at most 2. Its gradient is then the Lagrangian's, to which the inner
  tolerance refers.
- Thesis: SUMT searches along the line through its last two minima, and gives no value for its
  ratio. Here: It starts from the extrapolated point, and checks the trajectory's end as a solution.
  The first r is kept within 1e-4 and 1e4. The rules for r give 0 on the boundary, and ∞ far from
  it.
- Thesis: The line searches are those of the listings. Here: They are our own: cubic interpolation
  with gradients, and parabolas with Brent's safeguards without. H is rescaled after a first step
  that shows I to be far off. They must keep to bounds, survive values that are not finite, and work
  in float32.
- Thesis: Every penalty function has a minimum. Here: A search that runs away is tried again with a
  stiffer penalty. An objective may fall faster than the penalty rises.
- Thesis: Constraints are consistent. Here: Three minima in a row whose violation cannot be reduced
  give `INFEASIBLE`.
"""
