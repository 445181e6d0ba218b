"""The curvature of a trained loss, through PyHessian."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._errors import InputError, importing_for, public, require_amount, require_count, warn
from .._host import on_host
from ..grids import Array
from ..ops import lanczos_rule
from ..optimizers import LossFunction
from ..results import Result, WindowLoss, losses_of

Product = Callable[[Tensor], Tensor]  # Multiplies a float64 vector on the host by the Hessian.

GAUSSIAN_VARIANCE = 4e-5

# Central differences of the float64 gradient over this distance are good to about 1e-9.
_STEP = 1e-6
# PyHessian adds 1e-6 to the norms that it divides by. It is shown a loss scaled to have products
# of this size, beside which that is nothing.
_PRODUCT_SIZE = 1e9
_MAX_POWER_STEPS = 1000


class Estimate(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True, eq=False)
class SpectralDensity:
    """Gaussians of one ``variance`` at the Lanczos ``nodes``, with ``weights`` that sum to one."""

    nodes: Array
    weights: Array
    variance: float = GAUSSIAN_VARIANCE

    def __call__(self, eigenvalues: ArrayLike) -> Array:
        gaps = np.asarray(eigenvalues, dtype=float)[..., None] - self.nodes
        peaks = np.exp(-(gaps**2) / (2 * self.variance)) / math.sqrt(2 * math.pi * self.variance)
        return (peaks * self.weights).sum(-1)


@public
class Hessian:
    """The Hessian of the loss that gave ``result``, at its model's parameters, in float64.

    The loss has the run's own points, conditions and projection. ``hessian @ vector`` is a product
    with it. With several windows it is the mean of their losses, each from the state that it was
    handed. The estimates use random vectors from ``seed``, and leave torch's generator alone.
    The methods are those of PyHessian (Yao, Gholami, Keutzer and Mahoney, 2020).

    Attributes:
        size: the number of parameters, and so the length of a vector.
    """

    @on_host
    def __init__(self, result: Result, *, seed: int = 0) -> None:
        if not isinstance(result, Result):
            raise TypeError(
                f"Expected the Result of train(), not {type(result).__name__}: "
                "a model alone does not hold the loss that it was trained on."
            )
        evaluate = partial(_mean_over_windows, list(losses_of(result)))
        theta = result.model.theta.detach().to("cpu", torch.float64, copy=True).numpy()
        self._start(partial(_by_differences, evaluate, theta), theta.size, seed, 0.0)

    @classmethod
    def of(
        cls, loss: Callable[[], Tensor], parameters: Iterable[Tensor], *, seed: int = 0
    ) -> "Hessian":
        """The Hessian of any loss, by the parameters that require a gradient, as they are now.

        ``loss`` takes no arguments, and must not call ``backward``. Its graph is kept for the
        products. A vector holds the parameters one after another, each flattened.
        """
        given = [parameters] if isinstance(parameters, Tensor) else parameters
        if not (free := [x for x in given if x.requires_grad]) or any(x.is_complex() for x in free):
            raise InputError("Give real parameters, of which at least one requires a gradient.")
        with torch.inference_mode(False), torch.enable_grad():
            value = loss()
            if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
                raise InputError(
                    "loss must return one number, as a tensor that depends on the parameters."
                )
            parts = torch.autograd.grad(value, free, create_graph=True, materialize_grads=True)
            gradient = torch.cat([x.flatten().to(value.device) for x in parts])

        def product(vector: Tensor) -> Tensor:
            if not gradient.requires_grad:  # The loss is linear.
                return torch.zeros_like(vector)
            found = torch.autograd.grad(
                gradient, free, vector.to(gradient), retain_graph=True, materialize_grads=True
            )
            return torch.cat([x.flatten().to("cpu", torch.float64) for x in found])

        hessian = cls.__new__(cls)
        hessian._start(product, len(gradient), seed, 4 * torch.finfo(gradient.dtype).eps)  # noqa: SLF001
        return hessian

    @on_host
    def _start(self, product: Product, size: int, seed: int, rounding: float) -> None:
        with importing_for("Hessian"):
            import pyhessian

        self._seed, self._rounding = require_count("seed", seed, 0, 2**63 - 1), rounding
        with self._seeded(), torch.enable_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using backward.. with create_graph")
            module = _ScaledLoss(product, size)
            self._scale, self.size = module.scale, size
            self._pyhessian = pyhessian.hessian(
                module, lambda loss, _: loss, data=(None, None), cuda=False
            )
        module.theta.grad = None  # It holds a graph that holds it.

    @on_host
    def __matmul__(self, vector: ArrayLike) -> Array:
        given = torch.tensor(np.asarray(vector, dtype=float))
        if given.shape != (self.size,):
            raise InputError(
                f"The vector has shape {tuple(given.shape)}. Give {self.size} numbers in a row, "
                "one for each parameter."
            )
        return self._product(given).numpy()

    @on_host
    def top_eigenvalues(self, count: int = 1, *, tolerance: float = 1e-8) -> Array:
        """Those of largest size, by power iteration, until a step changes one by ``tolerance``."""
        count = require_count("count", count, 1, self.size)
        tolerance = max(require_amount("tolerance", tolerance, positive=True), self._rounding)
        with self._seeded():
            values, vectors = self._pyhessian.eigenvalues(_MAX_POWER_STEPS, tolerance, count)
        found = np.array(values) / self._scale
        # PyHessian does not say whether it converged.
        for value, (vector,) in zip(found, vectors, strict=True):
            miss = float((self._product(vector) - value * vector).norm())
            if miss > 100 * math.sqrt(tolerance) * abs(found[0]):
                message = f"The eigenvalue {value:g} has not settled: it may be off by {miss:g}."
                warn(message)
        return found

    @on_host
    def trace(self, probes: int = 100) -> Estimate:
        """By Hutchinson's method."""
        probes = require_count("probes", probes, 2, 10**6)
        with self._seeded():  # PyHessian's own stopping rule fires by chance, so it is turned off.
            samples = np.array(self._pyhessian.trace(probes, tol=-math.inf)) / self._scale
        return Estimate(float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(probes)))

    @on_host
    def density(
        self, steps: int = 100, probes: int = 1, variance: float = GAUSSIAN_VARIANCE
    ) -> SpectralDensity:
        """By stochastic Lanczos quadrature. PyHessian's own calls the removed ``torch.eig``."""
        steps = require_count("steps", steps, 1, 10**4)
        probes = require_count("probes", probes, 1, 10**4)
        variance = require_amount("variance", variance, positive=True)
        with self._seeded():
            starts = (2.0 * torch.randint(2, (self.size,)).double() - 1 for _ in range(probes))
            rules = [lanczos_rule(self._product, start, steps) for start in starts]
        nodes, weights = np.concatenate(rules, axis=1)
        return SpectralDensity(nodes, weights / probes, variance)

    def _product(self, vector: Tensor) -> Tensor:
        from pyhessian.utils import hessian_vector_product

        inner = self._pyhessian
        return hessian_vector_product(inner.gradsH, inner.params, [vector])[0] / self._scale

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(self._seed)
            yield


class _ScaledLoss(torch.nn.Module):
    """A product with a Hessian, as the twice differentiable module that PyHessian expects."""

    def __init__(self, product: Product, size: int) -> None:
        super().__init__()
        self.product = product
        self.theta = torch.nn.Parameter(torch.zeros(size, dtype=torch.float64))
        probe = torch.randn_like(self.theta)
        length = float(product(probe).norm() / probe.norm())
        if not math.isfinite(length):
            raise InputError("The loss is not finite at this model, so it has no Hessian.")
        self.scale = _PRODUCT_SIZE / (length or 1)

    def forward(self, _: None) -> Tensor:
        return self.scale * _Value.apply(self.theta, self)


class _Value(torch.autograd.Function):
    """Only the second derivative is ever read, so the value and the gradient are zero."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, loss: _ScaledLoss) -> Tensor:
        ctx.loss = loss
        return theta.new_zeros(())

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return cotangent * _Gradient.apply(ctx.loss.theta, ctx.loss), None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, theta: Tensor, loss: _ScaledLoss) -> Tensor:
        ctx.loss = loss
        return torch.zeros_like(theta)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> Any:
        return ctx.loss.product(vector), None


def _by_differences(evaluate: LossFunction, theta: Array, vector: Tensor) -> Tensor:
    """Two fused evaluations. A double backward pass would cost ten times as much."""
    length = float(vector.detach().double().norm()) or 1.0
    step = vector.detach().double().numpy() * _STEP / length
    change = evaluate(theta + step)[1] - evaluate(theta - step)[1]
    return torch.from_numpy(change * length / (2 * _STEP))


def _mean_over_windows(losses: Sequence[WindowLoss], theta: Array) -> tuple[float, Array]:
    total, gradients = 0.0, []
    parts = np.split(theta, np.cumsum([loss.parameters.size for loss in losses])[:-1])
    for (engine, objective, _, share), own in zip(losses, parts, strict=True):
        value, gradient = engine.loss_and_gradient(objective, own)
        total += share * value
        gradients.append(share * gradient)
    return total, np.concatenate(gradients)
