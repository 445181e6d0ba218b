"""Complex arithmetic on pairs of real values, so that the engines need only real numbers."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_LARGEST_EXPANDED_POWER = 64


def real_function(function: Callable[..., Any], *values: Any) -> Any:
    """A torch function of tensors, recorded values or plain numbers."""
    is_number = [isinstance(value, float | int) for value in values]
    pairs = zip(values, is_number, strict=True)
    found = function(*(torch.tensor(x, dtype=torch.float64) if plain else x for x, plain in pairs))
    return float(found) if all(is_number) else found


class Complex:
    """real + i · imag, with parts of any type that has real arithmetic.

    >>> z = Complex(1.0, 2.0) ** 2 / 1j
    >>> z.real, z.imag
    (4.0, 3.0)
    """

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    @classmethod
    def of(cls, value: Any) -> "Complex":
        return cls(value.real, value.imag) if is_complex(value) else cls(value, 0.0)

    def __add__(self, other: Any) -> "Complex":
        other = Complex.of(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if not is_complex(other):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: Any) -> "Complex":
        if not is_complex(other):
            return Complex(self.real / other, self.imag / other)
        return self * Complex.of(other).conj() / modulus_squared(other)

    def __pow__(self, exponent: Any) -> "Complex":
        is_whole = isinstance(exponent, float | int) and float(exponent).is_integer()
        if not is_whole or abs(exponent) > _LARGEST_EXPANDED_POWER:
            return (self.log() * exponent).exp()
        if exponent < 0:
            return 1.0 / self**-exponent
        if exponent < 2:
            return self if exponent else self * 0.0 + 1.0
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Complex":
        return self + -Complex.of(other)

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __rtruediv__(self, other: Any) -> "Complex":
        return Complex.of(other) / self

    def __rpow__(self, base: Any) -> "Complex":
        return Complex.of(base) ** self

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __pos__(self) -> "Complex":
        return self

    def __abs__(self) -> Any:
        return modulus_squared(self) ** 0.5

    abs = __abs__

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def exp(self) -> "Complex":
        turn = Complex(real_function(torch.cos, self.imag), real_function(torch.sin, self.imag))
        return turn * real_function(torch.exp, self.real)

    def log(self) -> "Complex":
        angle = real_function(torch.atan2, self.imag, self.real)
        return Complex(real_function(torch.log, modulus_squared(self)) / 2, angle)

    def sqrt(self) -> "Complex":
        return self**0.5

    def sinh(self) -> "Complex":
        return (self.exp() - (-self).exp()) / 2

    def cosh(self) -> "Complex":
        return (self.exp() + (-self).exp()) / 2

    def tanh(self) -> "Complex":
        return self.sinh() / self.cosh()

    def sin(self) -> "Complex":
        return (self * 1j).sinh() * -1j

    def cos(self) -> "Complex":
        return (self * 1j).cosh()

    def tan(self) -> "Complex":
        return self.sin() / self.cos()

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        name = function.__name__.strip("_").removeprefix("true")
        if name in ("add", "sub", "mul", "div", "pow") and not kwargs:
            return getattr(operator, name.replace("div", "truediv"))(Complex.of(args[0]), args[1])
        if hasattr(args[0], name) and len(args) == 1 and not kwargs:
            found = getattr(args[0], name)
            return found() if callable(found) else found
        raise TypeError(f"A complex field has no rule for torch.{name}. Use its .real and .imag.")


def is_complex(value: Any) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, Complex | complex)


def modulus_squared(value: Any) -> Any:
    """Unlike abs(value)**2, this has a derivative at zero."""
    return value.real * value.real + value.imag * value.imag if is_complex(value) else value * value


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """A number, a tensor or a pair as one tensor, shaped as the real tensor ``like``."""
    zeros = torch.zeros_like(like)
    if is_complex(value):
        return torch.complex(zeros + value.real, zeros + value.imag)
    return zeros + value
