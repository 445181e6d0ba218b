"""The projection as the textbook gives it, sharing no code with the package."""

import torch


def wide(u):
    return u.to(torch.complex128 if u.is_complex() else torch.float64)


def weights(u, dims, weight=1.0, mask=None):
    """The weights and the mask, laid along the spatial axes of u."""
    dims = sorted(d % u.ndim for d in dims)
    spatial = [u.shape[d] for d in dims]
    shape = [n if d in dims else 1 for d, n in enumerate(u.shape)]
    mask = torch.as_tensor(True if mask is None else mask, device=u.device)
    weight = torch.as_tensor(weight, dtype=torch.float64, device=u.device)
    mask, weight = mask.expand(spatial).reshape(shape), weight.expand(spatial).reshape(shape)
    return torch.where(mask, weight, 0), mask


def integrals(u, dim=(-1,), weight=1.0, mask=None):
    w, mask = weights(u, dim, weight, mask)
    x = torch.where(mask, wide(u), 0)
    return (w * x).sum(dim), (w * (x * x.conj()).real).sum(dim)


def project(u, linear=None, quadratic=None, dim=(-1,), weight=1.0, mask=None):
    w, mask = weights(u, dim, weight, mask)
    x, volume = torch.where(mask, wide(u), 0), w.sum()

    def average(values):
        return (w * values).sum(dim, keepdim=True) / volume

    def per_row(target):
        target = target if torch.is_tensor(target) else torch.tensor(target, dtype=torch.float64)
        return wide(target).expand(x.sum(dim).shape).reshape(average(x).shape) / volume

    offset = 0 if linear is None else per_row(linear)
    if linear is not None:
        x = x - average(x)
    if quadratic is not None:
        wanted = per_row(quadratic) - (0 if linear is None else (offset * offset.conj()).real)
        x = x * (wanted / average((x * x.conj()).real)).sqrt()
    return torch.where(mask, x + offset, wide(u))


def assert_near(found, expected, epsilons=4):
    """Within so many epsilons of ``found``'s precision, relative to the largest value."""
    assert found.shape == expected.shape
    finite = expected.isfinite()
    assert torch.equal(found.isfinite(), finite)
    if finite.any():
        error = (wide(found) - expected)[finite].abs().max()
        assert error <= epsilons * torch.finfo(found.dtype).eps * expected[finite].abs().max()
