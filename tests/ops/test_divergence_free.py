"""Against the nearest point in the null space of a dense matrix of differences."""

import numpy as np
import pytest
import torch
from scipy.linalg import circulant, null_space

import pinnproj_fast as pp


def difference_matrix(count, derivative):
    ahead = np.roll(np.eye(count), 1, axis=1)
    if derivative != "spectral":
        return (ahead - ahead.T) / 2 if derivative == "central" else ahead - np.eye(count)
    # The derivative of the trigonometric interpolant (Trefethen, Spectral Methods in MATLAB).
    k = np.arange(1, count)
    divisor = (np.sin if count % 2 else np.tan)(np.pi * k / count)
    return circulant(np.append(0, (-1.0) ** k * np.pi / count / divisor))


@pytest.mark.parametrize("derivative", ["spectral", "central", "staggered"])
@pytest.mark.parametrize("shape", [(6,), (4, 6), (5, 4), (4, 3), (2, 3, 4)], ids=str)
def test_it_is_the_nearest_field_without_divergence(derivative, shape):
    widths, blocks = [0.5, 2.0, 1.3][: len(shape)], []
    for k, width in enumerate(widths):
        own = np.kron(np.eye(int(np.prod(shape[:k]))), difference_matrix(shape[k], derivative))
        blocks.append(np.kron(own, np.eye(int(np.prod(shape[k + 1 :])))) / width)
    allowed = torch.from_numpy(null_space(np.hstack(blocks), rcond=1e-12))
    v = torch.randn(3, len(shape), *shape, dtype=torch.float64)
    expected = (v.flatten(1) @ allowed @ allowed.T).view(v.shape)
    dim, options = tuple(range(2, v.ndim)), {"derivative": derivative}
    found = pp.divergence_free(v, dim, spacing=widths, **options)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-13)
    # The components come last, and in the other order.
    other = v.flip(1).movedim(1, -1).float().numpy()
    found = pp.divergence_free(other, [a - 1 for a in dim[::-1]], -1, widths[::-1], **options)
    np.testing.assert_allclose(found, expected.flip(1).movedim(1, -1), atol=2e-6)


def test_half_precision_and_an_empty_batch():
    v = torch.randn(2, 2, 6, 6).bfloat16()
    assert torch.equal(pp.divergence_free(v), pp.divergence_free(v.float()).bfloat16())
    assert pp.divergence_free(v[:0]).shape == (0, 2, 6, 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_dim": 0}, "2 components"),
        ({"dim": (1, 2)}, "outside dim"),
        ({"spacing": 0}, "positive width"),
        ({"spacing": (1, 1, 1)}, "one for each axis"),
        ({"derivative": "upwind"}, "staggered"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(pp.InputError, match=message):
        pp.divergence_free(torch.zeros(3, 2, 4, 4), **options)
