"""The projection as the textbook gives it, sharing no code with the package."""

import torch


def wide(u):
    return u.to(torch.complex128 if u.is_complex() else torch.float64)


def weights(u, dims, weight=1.0, mask=None):
    """The weights and the mask, laid along the spatial axes of u unless they have all its axes."""
    dims = sorted(d % u.ndim for d in dims)
    spatial = [u.shape[d] for d in dims]
    shape = [n if d in dims else 1 for d, n in enumerate(u.shape)]
    mask = torch.as_tensor(True if mask is None else mask, device=u.device)
    weight = torch.as_tensor(weight, dtype=torch.float64, device=u.device)
    mask, weight = (
        x.expand(u.shape) if x.ndim == u.ndim else x.expand(spatial).reshape(shape)
        for x in (mask, weight)
    )
    return torch.where(mask, weight, 0), mask


def integrals(u, dim=(-1,), weight=1.0, mask=None):
    w, mask = weights(u, dim, weight, mask)
    x = torch.where(mask, wide(u), 0)
    return (w * x).sum(dim), (w * (x * x.conj()).real).sum(dim)


def project(u, linear=None, quadratic=None, dim=(-1,), weight=1.0, mask=None, correction="shift"):
    w, mask = weights(u, dim, weight, mask)
    x, volume = torch.where(mask, wide(u), 0), w.sum(dim, keepdim=True)

    def average(values):
        return (w * values).sum(dim, keepdim=True) / volume

    def per_row(target):
        if not torch.is_tensor(target):
            target = torch.tensor(target, dtype=torch.float64, device=u.device)
        return wide(target).expand(x.sum(dim).shape).reshape(average(x).shape) / volume

    offset = 0 if linear is None else per_row(linear)
    if correction == "scale":
        return torch.where(mask, x * offset / average(x), wide(u))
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


def compare(found, expected, inputs, epsilons):
    """The values, and the gradients of all inputs."""
    assert_near(found, expected, epsilons)
    cotangent = torch.randn_like(found)
    gradients = torch.autograd.grad(found, inputs, cotangent)
    wanted = torch.autograd.grad(expected, inputs, cotangent.to(expected.dtype))
    for ours, theirs in zip(gradients, wanted, strict=True):
        torch.testing.assert_close(
            ours,
            theirs,
            rtol=0,
            atol=10 * epsilons * torch.finfo(found.dtype).eps * max(1, theirs.abs().max()),
        )


def positive(*shape, dtype=torch.float64):
    return (0.5 + torch.rand(shape, dtype=dtype)).requires_grad_()
