def integrals(u, dim=-1, weight=1.0, backend="auto"):
    u = u.double()
    return (u*weight).sum(dim), (u*u*weight).sum(dim)
