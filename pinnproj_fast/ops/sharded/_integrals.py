"""The integrals, from sums that the ranks add up."""

import torch
from torch import Tensor

from ..rowwise import Reduction


def sum_integrals(linear: Tensor, quadratic: Tensor, ranks: Reduction) -> tuple[Tensor, Tensor]:
    parts = torch.view_as_real(linear) if linear.is_complex() else linear[..., None]
    own = torch.stack([parts, quadratic[..., None].expand(parts.shape)])
    # A negative signature differs from that of any projection.
    _, found = ranks.gather(-parts.shape[-1], 0, own.detach().flatten(1))
    parts, squares = ranks.differentiable_sum(own, found.sum(0).reshape(own.shape))
    total = torch.complex(*parts.unbind(-1)) if linear.is_complex() else parts[..., 0]
    return total, squares[..., 0]
