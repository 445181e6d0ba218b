"""DeepXDE on its torch back end, as its users would write it."""

import os
import time
from contextlib import contextmanager

import numpy as np
import pytest
import torch

os.environ["DDE_BACKEND"] = "pytorch"
with torch.device("cpu"):
    dde = pytest.importorskip("deepxde")
torch.set_default_device(None)  # DeepXDE moves the whole process to a GPU if there is one.

_ROUNDS = 10


def same_kdv(objective, parameters):
    """An unprojected PINN with the network, the parameters and the points of an ``Objective``."""

    def residual(points, u):
        u_t, u_x = dde.grad.jacobian(u, points, j=0), dde.grad.jacobian(u, points, j=1)
        u_xxx = dde.grad.jacobian(dde.grad.jacobian(u_x, points, j=1), points, j=1)
        return u_t + u * u_x + 0.0025 * u_xxx

    collocation, known = objective.pde, objective.of_role("condition")[0]
    low, high = torch.tensor(objective.ansatz.network.spans).T
    condition = dde.icbc.PointSetBC(known.points.float().numpy(), known.values.float().numpy())
    data = dde.data.PDE(
        dde.geometry.Rectangle(low.numpy(), high.numpy()),
        residual,
        [condition],
        anchors=collocation.points.float().numpy(),
    )
    network = dde.nn.FNN(list(objective.ansatz.network.layer_sizes), "tanh", "Glorot normal")
    network.apply_feature_transform(lambda points: 2 * (points - low) / (high - low) - 1)
    torch.nn.utils.vector_to_parameters(torch.tensor(parameters).float(), network.parameters())
    model = dde.Model(data, network)
    model.compile("L-BFGS", verbose=0)
    return model


def loss_and_gradient(model):
    """What DeepXDE's own closure does. The optimizer's share is left out, in its favour."""
    value = model.outputs_losses_train(model.data.train_x, None, None)[1].sum()
    model.opt.zero_grad()
    value.backward()
    return value.item(), torch.cat([p.grad.flatten() for p in model.net.parameters()])


@contextmanager
def _in_float64():
    """In float32, DeepXDE's L-BFGS gives up within a second."""
    dde.config.set_default_float("float64")
    try:
        yield
    finally:
        dde.config.set_default_float("float32")


@_in_float64()
def burgers_curve(points, error):
    """Seconds and errors along the best recipe that we found for DeepXDE.

    It has our network and as many points, and meets the conditions by construction. After Adam,
    each round adds points where the residual is large (RAR-D, Wu and others, 2023) and runs L-BFGS.
    """
    dde.config.set_random_seed(0)

    def residual(xt, u):
        u_x, u_t = dde.grad.jacobian(u, xt, j=0), dde.grad.jacobian(u, xt, j=1)
        return u_t + u * u_x - 0.01 / np.pi * dde.grad.hessian(u, xt, i=0, j=0)

    domain = dde.geometry.GeometryXTime(
        dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 0.99)
    )
    data = dde.data.TimePDE(domain, residual, [], num_domain=2560)
    network = dde.nn.FNN([2, *[24] * 5, 1], "tanh", "Glorot normal")
    network.apply_output_transform(
        lambda xt, y: -torch.sin(np.pi * xt[:, :1]) + (1 - xt[:, :1] ** 2) * xt[:, 1:] * y
    )
    model, rng = dde.Model(data, network), np.random.default_rng(0)
    recorder = _Recorder(lambda: error(model.net(torch.tensor(points)).detach().numpy()))
    model.compile("adam", lr=1e-3, verbose=0)
    model.train(iterations=2000, callbacks=[recorder], verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=1000, gtol=0)
    for _ in range(_ROUNDS):
        candidates = domain.random_points(20_000)
        squares = model.predict(candidates, operator=residual).ravel() ** 2
        data.add_anchors(rng.choice(candidates, 100, replace=False, p=squares / squares.sum()))
        model.compile("L-BFGS", verbose=0)
        model.train(callbacks=[recorder], verbose=0)
    assert model.train_state.step > 2000 + 500 * _ROUNDS, "L-BFGS gave up early, which is unfair."
    return recorder.curve


@_in_float64()
def burgers_fit_curve(columns, guesses):
    """Seconds and the relative error in ν, by the recipe of DeepXDE's inverse examples.

    That is Adam for 20,000 steps and then L-BFGS, with the observed points as anchors. It has the
    network of its own Burgers example, float64, our guesses, and their logarithms as variables.
    """
    dde.config.set_random_seed(0)
    variables = log_a, log_nu = [dde.Variable(float(np.log(x))) for x in guesses]

    def residual(xt, u):
        u_x, u_t = dde.grad.jacobian(u, xt, j=0), dde.grad.jacobian(u, xt, j=1)
        return u_t + log_a.exp() * u * u_x - log_nu.exp() * dde.grad.hessian(u, xt, i=0, j=0)

    domain = dde.geometry.GeometryXTime(
        dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 0.99)
    )
    points = np.column_stack([columns["x"], columns["t"]])
    conditions = [
        dde.icbc.DirichletBC(domain, lambda _: 0, lambda _, on_boundary: on_boundary),
        dde.icbc.PointSetBC(points, columns["u"][:, None]),
    ]
    data = dde.data.TimePDE(domain, residual, conditions, 2540, 80, anchors=points)
    model = dde.Model(data, dde.nn.FNN([2, *[20] * 3, 1], "tanh", "Glorot normal"))
    recorder = _Recorder(lambda: abs(log_nu.exp().item() * np.pi / 0.01 - 1))
    model.compile("adam", lr=1e-3, external_trainable_variables=variables, verbose=0)
    model.train(iterations=20_000, callbacks=[recorder], verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=15_000, gtol=0)
    model.compile("L-BFGS", external_trainable_variables=variables, verbose=0)
    model.train(callbacks=[recorder], verbose=0)
    assert model.train_state.step > 21_000, "L-BFGS gave up early, which is unfair."
    return recorder.curve


class _Recorder(dde.callbacks.Callback):
    """Its clock stands still while it measures."""

    def __init__(self, measure):
        super().__init__()
        self.curve, self._measure, self._started = [], measure, time.perf_counter()

    def on_epoch_end(self):
        if time.perf_counter() - self._started > 1.1 * (self.curve[-1][0] if self.curve else 0.2):
            self.on_train_end()

    def on_train_end(self):
        seconds = time.perf_counter() - self._started
        self.curve.append((seconds, self._measure()))
        self._started = time.perf_counter() - seconds
