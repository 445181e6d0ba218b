"""Grids, equations, targets c(t) and the built-in problems."""
