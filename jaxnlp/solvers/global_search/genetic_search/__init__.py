"""The genetic search of Cheung (1999), for global and mixed-integer problems.

The paper gives settings and little else, so the operators are designed here.

- First generation: `x0` and a Sobol' set.
- Selection: each parent is the better of two members; the best of parents and children survive,
  feasible ones first; infeasible assignments rank by the Euclidean norm of their violations, so
  that meeting one more row counts.
- Crossover: two-point; every third child instead adds the difference of two members to another.
- Mutation: besides fresh draws, a few genes move by a step of random order of size; with an
  infinite bound the range follows the gene.
- Memory: an integer assignment that has been solved gives way to a new one, except in a fifth of
  the places, which try new continuous starts.
- Twins: a member whose value is relatively within 10 `tol` of a better one's, or whose point is
  within √`tol`, ranks last; the objective's units play no part.
- Neighbours: up to two fifths of the places go to the best point's 2k² grid neighbours in its k
  integers; the search does not end before all are solved, even past `generations`.
"""

from jaxnlp.solvers.global_search.genetic_search.solver import GeneticSearch

__all__ = ["GeneticSearch"]
