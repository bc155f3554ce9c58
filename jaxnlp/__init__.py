"""Constrained nonlinear optimisation in pure JAX."""
