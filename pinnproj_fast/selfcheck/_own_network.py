"""Checks of the tools for a user's own network, against autograd and sums on the CPU."""

import copy
from functools import partial

import torch
from torch import Tensor, nn

from ..ops import Conserving
from ..optim import LBFGS, Broyden
from ..study import Hessian
from ..taylor import derivatives
from ._workers import Job

_CELLS = 48


def own_network_checks(device: torch.device) -> dict[str, Job]:
    checks = {
        "derivatives, bare and through Conserving": _check_derivatives,
        "Conserving, as Broyden and L-BFGS train it": _check_training,
        "Hessian.of": _check_hessian,
    }
    return {name: partial(check, str(device)) for name, check in checks.items()}


def _networks() -> tuple[nn.Module, Conserving]:
    torch.manual_seed(0)
    layers = nn.Linear(3, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)
    bare, x = nn.Sequential(*layers).double(), (torch.arange(_CELLS).double() + 0.5) / _CELLS
    return bare, Conserving(bare, torch.cartesian_prod(x, x), _CELLS**-2, (0, 1), 0.5, 1.0)


def _require_near(what: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    error = ((found.cpu() - expected).norm() / expected.norm()).item()
    if not error <= tolerance:
        raise AssertionError(f"{what} is off by {error:.1e}, and {tolerance:.0e} is allowed.")


def _check_derivatives(device: str) -> None:
    def gradient(net: nn.Module, residual: Tensor) -> Tensor:
        parts = torch.autograd.grad(residual.square().mean(), [*net.parameters()])
        return torch.cat([x.flatten() for x in parts])

    for net in _networks():
        moved, rows = copy.deepcopy(net).to(device), torch.rand(200, 3).double().requires_grad_()
        (slopes,) = torch.autograd.grad((u := net(rows)).sum(), rows, create_graph=True)
        (bends,) = torch.autograd.grad(slopes[:, 1].sum(), rows, create_graph=True)
        expected = u[:, 0] + slopes[:, 0] - bends[:, 2]
        u, u_t, u_xy = derivatives(moved, rows.detach().to(device), ["", "t", "xy"], axes="txy")
        found = (u + u_t - u_xy)[:, 0]
        _require_near("A residual", found, expected, 1e-8)
        _require_near("Its gradient", gradient(moved, found), gradient(net, expected), 1e-8)


def _check_training(device: str) -> None:
    for kind in (Broyden, LBFGS):
        _train(kind, device)


def _train(kind: type[Broyden | LBFGS], device: str) -> None:
    net, rows = _networks()[1], torch.rand(300, 3).double()
    frames = torch.stack([nn.functional.pad(net.points, (1, 0), value=t) for t in (0.0, 0.37, 1.0)])
    wanted = (0.5 + 1.5**0.5 * torch.cos(torch.pi * rows[:, 1:2])).to(device)
    net, rows = net.to(device), rows.to(device)
    optimizer = kind(net.parameters(), max_iter=60)

    def closure() -> Tensor:
        (loss := (net(rows) - wanted).square().mean()).backward()
        return loss

    optimizer.step(closure)
    _require_near(f"The fit by {kind.__name__}", net(rows), wanted.cpu(), 0.1)
    for is_training, tolerance in ((True, 2e-5), (False, 1e-10)):
        u = net.train(is_training)(frames.to(device)).cpu()
        sums = torch.cat([2 * u.mean(1), u.square().mean(1)])
        _require_near("An integral", sums, torch.ones_like(sums), tolerance)


def _check_hessian(device: str) -> None:
    x = torch.arange(1.0, 9).double().to(device).requires_grad_()
    (largest,) = Hessian.of(lambda: (x**3).sum(), [x]).top_eigenvalues(1)
    _require_near("The largest eigenvalue", torch.tensor(float(largest)), torch.tensor(48.0), 1e-4)
