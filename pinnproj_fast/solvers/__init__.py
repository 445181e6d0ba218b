"""Numba finite-difference solvers: arrays in, arrays out."""
