"""A plain PyTorch PINN for a KdV soliton, and three changes that each take one line."""

import argparse
import time
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import pinnproj_fast as pp

STAGES = ("plain PyTorch", "with `pp.derivatives`", "and `pp.optim.Broyden`", "and `pp.Conserving`")
END, WALL = 0.5, 8.0
CELLS = (torch.arange(256, dtype=torch.float64) + 0.5) * (2 * WALL / 256) - WALL
WIDTH = 2 * WALL / 256


def soliton(rows: Tensor) -> Tensor:
    return 2 / torch.cosh(rows[:, 1:] + 1 - 4 * rows[:, :1]) ** 2


def by_autograd(net: nn.Module, rows: Tensor) -> tuple[Tensor, ...]:
    def slopes(u: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(u.sum(), rows, create_graph=True)[0].split(1, dim=1)

    u = net(rows)
    u_t, u_x = slopes(u)
    return u, u_t, u_x, slopes(slopes(u_x)[1])[1]


def train(stage: int, evaluations: int, seed: int = 0) -> Iterator[tuple[nn.Module, float, float]]:
    """After every 20 iterations or so: the network, the seconds of training, and the loss."""
    torch.manual_seed(seed)
    hidden = [layer for _ in range(3) for layer in (nn.Linear(20, 20), nn.Tanh())]
    net = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), *hidden, nn.Linear(20, 1)).double()
    box = torch.rand(4400, 2, dtype=torch.float64) * torch.tensor([END, 2 * WALL])
    inside, start, walls = (box - torch.tensor([0, WALL])).split([4000, 300, 100])
    start[:, 0], walls[:, 1] = 0, WALL * walls[:, 1].sign()
    inside = inside.clone().requires_grad_(stage < 1)
    started, adam = time.perf_counter(), torch.optim.Adam(net.parameters(), 1e-2)
    for _ in range(200):
        adam.zero_grad()
        (net(start) - soliton(start)).square().mean().backward()
        adam.step()
    losses, seconds = [], time.perf_counter() - started
    if stage >= 3:
        net = pp.Conserving(net, CELLS[:, None], WIDTH, (0, END), linear=4.0, quadratic=16 / 3)
    if stage >= 2:
        optimizer = pp.optim.Broyden(net.parameters())
    else:
        no_limits = {"tolerance_grad": 0, "tolerance_change": 0}
        optimizer = torch.optim.LBFGS(net.parameters(), line_search_fn="strong_wolfe", **no_limits)

    def closure() -> Tensor:
        optimizer.zero_grad()
        if stage >= 1:
            u, u_t, u_x, u_xxx = pp.derivatives(net, inside, ["", "t", "x", "xxx"], axes="tx")
        else:
            u, u_t, u_x, u_xxx = by_autograd(net, inside)
        misses = u_t + 6 * u * u_x + u_xxx, net(start) - soliton(start), net(walls)
        loss = sum(miss.square().mean() for miss in misses)
        loss.backward(inputs=list(net.parameters()))
        losses.append(loss.item())
        return loss

    while len(losses) < evaluations:
        started = time.perf_counter()
        optimizer.step(closure)
        seconds += time.perf_counter() - started
        yield net, seconds, min(losses[:evaluations])


@torch.no_grad()
def error_and_drift(net: nn.Module) -> tuple[float, float]:
    """The relative L2 error, and the worst relative miss of ∫u and ∫u², over eleven times."""
    rows = torch.cartesian_prod(torch.linspace(0, END, 11, dtype=torch.float64), CELLS)
    u, exact = net(rows).view(11, -1), soliton(rows).view(11, -1)
    misses = WIDTH * u.sum(1) / 4 - 1, WIDTH * u.square().sum(1) * 3 / 16 - 1
    return float((u - exact).norm() / exact.norm()), float(torch.cat(misses).abs().max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=1500)
    evaluations = parser.parse_args().evaluations
    for stage, label in enumerate(STAGES):
        *_, (net, seconds, loss) = train(stage, evaluations)
        error, drift = error_and_drift(net)
        print(f"{label}: {seconds:.1f} s, loss {loss:.1e}, error {error:.1e}, drift {drift:.1e}")


if __name__ == "__main__":
    main()
