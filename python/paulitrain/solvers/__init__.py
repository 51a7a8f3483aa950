"""Propagators, refinement and the eigenvalue solvers."""
