"""Minimisers of f(θ) over a flat vector. They know nothing of PDEs."""
