"""The projections: plain formulas, fused back ends and autograd. Needs only torch."""
