"""``Conserving`` in the loops and the networks that people write."""

import copy
import io
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import pinnproj_fast as pp

LINE = (torch.arange(64).double() + 0.5) / 64
SQUARE = torch.cartesian_prod(LINE, LINE)
DOMAINS = {
    "square": SQUARE,
    "disc": SQUARE[(SQUARE - 0.5).norm(dim=1) < 0.5],
    "cube": torch.cartesian_prod(*[LINE[::4]] * 3),
    "cloud": torch.rand(3000, 2, generator=torch.Generator().manual_seed(0)).double(),
}


class Counting(nn.Module):
    def __init__(self, inputs=3):
        super().__init__()
        layers = nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
        self.net, self.gain, self.rows = nn.Sequential(*layers).double(), 1.0, 0

    def forward(self, rows):
        self.rows += len(rows)
        return self.net(self.gain * rows)


class Walls(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = Counting(2)

    def forward(self, t, x):
        return x * (1 - x) * (1 + self.net(torch.cat([t, x], dim=1)))


def wrap(points, **options):
    module = Counting(points.shape[1] + 1)
    return pp.Conserving(module, points, 1 / len(points), (0, 1), 0.5, 1.0, **options)


def drift(net, times=(0.0, 0.37, 1.0)):
    """The worst relative miss of the two integrals, over the whole quadrature."""
    frames = [nn.functional.pad(net.points, (1, 0), value=t) for t in times]
    u = net(torch.stack(frames))[..., 0].detach()
    return max((2 * u.mean(1) - 1).abs().max(), (u.square().mean(1) - 1).abs().max())


def residual(net, rows):
    u = net(rows)
    (slopes,) = torch.autograd.grad(u.sum(), rows, create_graph=True)
    return slopes[:, 0] - torch.autograd.grad(slopes[:, 1].sum(), rows, create_graph=True)[0][:, 1]


@pytest.mark.parametrize("name", DOMAINS)
def test_a_few_points_keep_the_whole_quadrature_s_integrals_in_training(name):
    torch.manual_seed(0)
    net = wrap(points := DOMAINS[name])
    rows, optimizer = (
        torch.rand(200, points.shape[1] + 1).double(),
        torch.optim.Adam(net.parameters(), 1e-2),
    )
    pulse = 3 * (-8 * (rows[:, 1:] - 0.4 - 0.2 * rows[:, :1]).square().sum(1, keepdim=True)).exp()
    for step in range(150):
        optimizer.zero_grad()
        (net(rows) - pulse).square().mean().backward()
        optimizer.step()
        assert step % 7 or drift(net) < 2e-5
    assert net.space_nodes < len(points) / 2


@pytest.mark.parametrize("kind", ["broyden", "torch"])
def test_a_line_search_gets_the_loss_s_own_gradient_and_leaves_few_nodes(kind):
    torch.manual_seed(0)
    net, rows = wrap(LINE[:, None]), torch.rand(200, 2).double()
    net(rows)
    net.module.net[-1].weight.data /= 30  # The module is now outside the pin's free range.
    target = 0.5 + 1.5**0.5 * torch.sin(6.283 * (rows[:, 1:] - 0.2 * rows[:, :1]))
    free, parameters = copy.deepcopy(net), [*net.parameters()]
    free.pin, gradients = False, []
    wolfe = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    optimizer = (pp.optim.Broyden if kind == "broyden" else wolfe)(parameters)

    def closure(model=net):
        model.zero_grad()
        (loss := (model(rows) - target).square().mean()).backward()
        gradients.append(model.module.net[-1].weight.grad.clone())
        return loss

    closure(free), closure()
    for _ in range(6):
        optimizer.step(closure)
        assert drift(net) < 2e-5
    exact, pulled, in_search = gradients[:3]
    assert torch.allclose(in_search, exact)
    assert not torch.allclose(pulled, exact)
    assert closure() < 1e-2
    assert net.time_nodes < 40


@pytest.mark.parametrize("seed", range(4))
def test_slopes_in_time_are_accurate_in_float64(seed):
    torch.manual_seed(seed)
    net, rows = wrap(LINE[:, None]), torch.rand(20, 2).double().requires_grad_()
    net.gain, rows.data[:5, 0] = 3.0, 0
    found, exact = (torch.autograd.grad(net.train(x)(rows).sum(), rows)[0] for x in (True, False))
    assert (found - exact)[:, 0].abs().max() < 4e-5


@pytest.mark.parametrize("seed", range(4))
def test_an_attribute_that_is_set_on_it_reaches_the_module_and_its_nodes(seed):
    torch.manual_seed(seed)
    net = wrap(SQUARE)
    assert drift(net) < 2e-5
    net.gain = 8.0
    assert net.module.gain == 8
    assert drift(net) < 2e-5


def test_rows_that_mix_are_refused_whichever_mode_comes_first():
    class Centred(Counting):
        def forward(self, rows):
            return super().forward(rows - rows.mean(0))

    rows = torch.rand(900, 2).double()
    mixing = nn.Sequential(nn.BatchNorm1d(2).double(), Counting(2))
    net = pp.Conserving(mixing, LINE[:, None], 1 / 64, (0, 1), 0.5).eval()
    assert net(rows).isfinite().all()
    with pytest.raises(pp.InputError, match="depends on the other rows"):
        net.train()(rows)
    with pytest.raises(pp.InputError, match="depends on the other rows"):
        pp.Conserving(Centred(2), LINE[:, None], 1 / 64, (0, 1), 0.5).eval()(rows[:3])


def test_what_would_give_wrong_values_is_refused():
    mixing = nn.Sequential(nn.BatchNorm1d(2).double(), Counting(2))
    with pytest.raises(pp.InputError, match="depends on the other rows"):
        pp.Conserving(mixing, LINE[:, None], 1 / 64, (0, 1), 0.5)(torch.rand(9, 2).double())
    net = pp.Conserving(
        Counting(2), LINE[:, None], 1 / 64, (0, 1), quadratic=9.0, along=lambda rows: rows[:, 1]
    )
    with pytest.raises(pp.InputError, match="must be zero where along is"):
        net(torch.zeros(1, 2).double())


def test_the_calls_of_a_step_share_their_sums():
    net, rows = wrap(SQUARE), torch.rand(50, 3).double()
    first = net(rows).square().sum()
    before = net.module.rows
    second = net(rows).square().sum()
    assert net.module.rows - before < 2 * len(rows)
    gradients = [
        torch.autograd.grad(x, [*net.parameters()])
        for x in (first, second, net(rows).square().sum())
    ]
    torch.testing.assert_close(gradients[1:], gradients[:1] * 2)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.module.net[0].weight.data.mul_(3),
        lambda net: setattr(net.module, "gain", 1.1),
        lambda net: setattr(net, "points", net.points**2),
        lambda net: net.load_state_dict(wrap(SQUARE).state_dict()),
    ],
)
def test_no_change_finds_stale_sums(change):
    net = wrap(SQUARE)
    assert drift(net) < 2e-5
    change(net)
    assert drift(net) < 2e-5


def test_a_target_from_outside_gets_its_gradient_and_a_hook_runs_once():
    mass, rows = torch.tensor(0.25).double().requires_grad_(), nn.functional.pad(SQUARE, (1, 0))
    net = pp.Conserving(Counting(), SQUARE, 1 / len(SQUARE), (0, 1), lambda t: 2 * mass + t)
    for _ in range(2):
        assert torch.autograd.grad(net(rows).mean(), mass)[0].item() == pytest.approx(2)
    net, calls = wrap(SQUARE), []
    net.module.net[0].weight.register_hook(calls.append)
    net(rows).square().sum().backward()
    assert len(calls) == 1


@pytest.mark.parametrize("span", [(0, 1), (-0.5, 2)])
def test_residuals_after_eval_take_few_rows(span):
    net, rows = wrap(SQUARE), torch.rand(2000, 3).double()
    rows[:, 0] = span[0] + (span[1] - span[0]) * rows[:, 0]
    found = residual(net.eval(), rows.requires_grad_())
    assert net.module.rows < 0.05 * len(rows) * len(SQUARE)
    exact = torch.cat([residual(net, row[None].detach().requires_grad_()) for row in rows[:8]])
    torch.testing.assert_close(found[:8], exact, rtol=0, atol=2e-3 * exact.abs().max().item())


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_after_eval_few_times_are_exact_and_many_are_near(needs_gradient):
    net = wrap(SQUARE).eval()
    frames = torch.stack([nn.functional.pad(SQUARE, (1, 0), value=t) for t in (0.1, 0.9, 1.5)])
    u = net(frames.requires_grad_(needs_gradient))[..., 0]
    torch.testing.assert_close(u.mean(1), torch.full((3,), 0.5).double(), rtol=1e-13, atol=0)
    rows = torch.rand(500, 3).double().requires_grad_(needs_gradient)
    exact = torch.cat([net(row[None].detach()) for row in rows[:20]])
    torch.testing.assert_close(net(rows)[:20], exact, rtol=0, atol=2e-5)


def test_after_eval_a_target_with_a_jump_is_exact():
    net = pp.Conserving(Counting(2), LINE[:, None], 1 / 64, (0, 1), lambda t: (t - 0.4).sign())
    rows = torch.rand(500, 2).double()
    exact = torch.cat([net.eval()(row[None]) for row in rows[:20]])
    torch.testing.assert_close(net(rows)[:20], exact)


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_under_checkpoint(seed, is_reentrant):
    torch.manual_seed(seed)
    # The pin is off, since it follows each backward pass, and a reentrant checkpoint makes several.
    nets, rows = (
        [net := wrap(LINE[:, None], pin=False), copy.deepcopy(net)],
        torch.rand(40, 2).double(),
    )
    rows.requires_grad_()
    calls = nets[0], lambda x: checkpoint(nets[1], x, use_reentrant=is_reentrant)
    for net, call in zip(nets, calls, strict=True):
        optimizer = torch.optim.SGD(net.parameters(), 2e-4)
        for _ in range(30):
            optimizer.zero_grad()
            sum(
                (call(x) - (9 * x[:, :1]).sin()).square().mean() for x in (rows, rows**2)
            ).backward()
            optimizer.step()
            net.module.net[0].weight.data[:, 0] *= 1.08
    assert nets[0].time_nodes > 8
    torch.testing.assert_close(*([*net.parameters()] for net in nets))


class Tf32(TorchDispatchMode):
    """Rounds the factors of each float32 product to ten bits, as a GPU may."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (
            func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.addmm, torch.ops.aten.bmm)
            and args[-1].dtype == torch.float32
        ):
            factors = (
                ((x.contiguous().view(torch.int32) + 4096) & -8192).view(torch.float32)
                for x in args[-2:]
            )
            args = (*args[:-2], *factors)
        return func(*args, **kwargs or {})


def test_tf32_in_the_module_is_announced_and_adds_few_nodes():
    torch.manual_seed(0)
    net, frames = wrap(LINE[:, None]).float(), torch.cartesian_prod(torch.rand(9), LINE.float())
    with Tf32(), pytest.warns(RuntimeWarning, match="module's own noise"):
        net(frames)
    assert net.time_nodes < 20


def test_tf32_does_not_reach_its_own_products():
    class NoProducts(nn.Module):
        def forward(self, rows):
            return (3 * rows[:, 0] + 5 * rows[:, 1]).sin()

    net = pp.Conserving(NoProducts(), LINE[:, None], 1 / 64, (0, 1), 0.3)
    with Tf32():
        u = net(torch.cartesian_prod(torch.rand(9), LINE.float()))
    assert (u.view(9, 64).mean(1) - 0.3).abs().max() < 1e-5


def test_only_the_module_is_cast():
    net = pp.Conserving(Counting(2), torch.rand(100, 1), 0.01, (0, 1), 0.3).bfloat16()
    assert net.module.net[0].weight.dtype == torch.bfloat16
    assert (net.weight.sum().item(), net.linear.entry0.item()) == (pytest.approx(1, 1e-14), 0.3)


@pytest.mark.parametrize("training", [True, False])
def test_walls_that_are_built_in_stay(pick, training):
    targets, walls = pick(lambda t: 0.3 + 0.1 * t, 0.25), torch.tensor([0.0, 1.0]).double()
    net = pp.Conserving(
        Walls(), LINE[:, None], 1 / 64, (0, 1), **targets, along=lambda t, x: x * (1 - x)
    )
    t = torch.linspace(0, 1, 5).double()
    u, on_walls = (net.train(training)(t[:, None, None], x[:, None])[..., 0] for x in (LINE, walls))
    assert not on_walls.any()
    sums = {"linear": (u.mean(1), 0.3 + 0.1 * t), "quadratic": (u.square().mean(1), 0.25 + 0 * t)}
    for name in targets:
        torch.testing.assert_close(*sums[name], rtol=2e-5, atol=0)


def test_targets_that_along_cannot_reach_are_refused():
    net = pp.Conserving(
        Walls(), LINE[:, None], 1 / 64, (0, 1), 1.0, 1.01, along=lambda t, x: x * (1 - x)
    )
    with pytest.raises(pp.InputError, match="within reach"):
        net(*torch.rand(2, 5, 1).double())
    net.along = lambda t, x: x - 0.5
    with pytest.raises(pp.InputError, match="along must have a sum"):
        net(*torch.rand(2, 5, 1).double())


@pytest.mark.parametrize("training", [True, False])
def test_a_network_of_space_alone(training):
    net = pp.Conserving(Counting(2), SQUARE, 1 / len(SQUARE), None, 0.5, 1.0).train(training)
    u = net(SQUARE)
    assert (u.mean().item(), u.square().mean().item()) == pytest.approx((0.5, 1), rel=1e-5)
    with pytest.raises(pp.InputError, match="time=None"):
        pp.Conserving(Counting(2), SQUARE, 1.0, None, torch.cos)


def test_export_with_a_dynamic_batch():
    module = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).double()
    net, rows = (
        pp.Conserving(module, LINE[:, None], 1 / 64, (0, 1), torch.cos, 2.0),
        torch.rand(300, 2).double(),
    )
    shapes = ({0: torch.export.Dim("rows")},)
    with pytest.raises(pp.InputError, match=r"\.eval\(\)"):
        torch.export.export(net, (rows[:5],), dynamic_shapes=shapes)
    program = torch.export.export(net.eval(), (rows[:5],), dynamic_shapes=shapes)
    torch.testing.assert_close(program.module()(rows), net(rows), rtol=0, atol=3e-5)


def test_a_trained_model_exports_with_a_dynamic_batch():
    model = pp.load_model(Path(__file__).parents[1] / "fixtures" / "v3")
    columns = torch.rand(3, 40).double() * model.reached
    batch = {0: torch.export.Dim("rows")}
    few = tuple(x[:5].clone() for x in columns)
    program = torch.export.export(model, few, dynamic_shapes=(batch, (batch, batch)))
    torch.testing.assert_close(program.module()(*columns), model(*columns))


def test_it_is_copied_and_saved_in_the_middle_of_a_step():
    net, rows = wrap(DOMAINS["disc"]), torch.rand(9, 3).double()
    u = net(rows)
    torch.save(net.state_dict(), file := io.BytesIO())
    (loaded := wrap(DOMAINS["disc"])).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin in (copy.deepcopy(net), loaded):
        assert torch.equal(twin(rows), u)
    net.module = net.module.net
    assert torch.equal(pickle.loads(pickle.dumps(net))(rows), u)  # noqa: S301


def test_a_state_of_version_2_loads():
    stored = torch.load(Path(__file__).parents[1] / "fixtures" / "conserving_v2.pt")
    (net := wrap(LINE[:, None])).load_state_dict(stored["state"])
    assert net.get_extra_state() == stored["state"]["_extra_state"]
    torch.testing.assert_close(net(stored["rows"]), stored["u"], rtol=0, atol=net.tolerance)


def test_project_warns_of_a_pinn_s_derivative():
    module, rows = Counting(2), torch.rand(20 * 64, 2).double().requires_grad_()
    u = pp.project(module(rows).view(20, 64), 1.0)
    with pytest.warns(RuntimeWarning, match=r"pp\.Conserving"):
        torch.autograd.grad(u.sum(), rows, create_graph=True)
