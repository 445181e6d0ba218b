"""Noise that drifts: each sensor's errors are partly white, and partly correlated in time.

The fit absorbs much of a drift, so its misfits understate it. The likelihood is therefore taken in
the directions that the fit cannot absorb (Patterson and Thompson, 1971). Those seldom settle how
slow the drift is, so all kinds of drift are averaged, each weighted by its likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solveh_banded

from ...grids import Array

_SAMPLE = 300  # The most observations of a field from which the drift is judged.
_LEAST_FREEDOM = 12
_UNEQUAL = 2.0  # Sensors differ if one's misfits are this many times another's.
_ABSORBED = 0.2  # A direction is left out if the fit follows the observations by more than this.
_TIME_COUNT = 9  # Correlation times to try, from the shortest gap to the whole record.
_SHARES = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999])  # The drift's variance.
_EVIDENCE = 3.5  # The log-likelihood that a drift must gain. White noise gains it in 1 of 100 logs.


class Drift(NamedTuple):
    """The noise's covariance: ``white``, plus each of ``variances`` times exp(−gap / its time).

    Attributes:
        is_rough: the misfits wander as a sensor does. Those of a wrong equation are smooth.
    """

    points: Array
    white: float
    times: Array
    variances: Array
    is_rough: bool

    def covariance_of(self, weights: Array) -> Array:
        """The covariance of weighted sums of the noise, one for each column of the weights."""
        order, gaps = _by_sensor(self.points)
        weights = weights[order]
        total = self.white * weights.T @ weights
        for time, variance in zip(self.times, self.variances, strict=True):
            # The inverse of this correlation matrix is tridiagonal.
            links = np.exp(-(gaps / time).clip(min=1e-9))
            odds = links**2 / (1 - links**2)
            band = [
                np.append(0, -links / (1 - links**2)),
                1 + np.append(0, odds) + np.append(odds, 0),
            ]
            total += variance * weights.T @ solveh_banded(band, weights)
        return total


def varied_sample(points: Array) -> np.ndarray:
    """The indices of some observations, among which are pairs at every gap in time."""
    count = len(points)
    if count <= _SAMPLE:
        return np.arange(count)
    offsets = np.array([0, 1, 3, 9, 27])
    anchors = np.linspace(0, count - 1, _SAMPLE // offsets.size, endpoint=False).astype(int)
    return np.unique(_by_sensor(points)[0][(anchors[:, None] + offsets) % count])


def sensor_levels(points: Array, misfits: Array) -> Array:
    """For each observation, its sensor's noise relative to that of all.

    They are all one unless the sensors differ by far more than chance would make them.
    """
    _, sensors, counts = np.unique(points[:, 1:], return_inverse=True, return_counts=True, axis=0)
    sensors = sensors.ravel()
    variances = np.bincount(sensors, misfits**2) / counts / (np.mean(misfits**2) or 1.0)
    variances = np.where(counts >= _LEAST_FREEDOM, variances, 1.0).clip(min=1e-12)
    do_differ = variances.max() > _UNEQUAL**2 * variances.min()
    return np.sqrt(variances[sensors]) if do_differ else np.ones(len(points))


def drift_of(
    points: Array, misfits: Array, sample: np.ndarray, absorbed: Array, levels: Array
) -> Drift | None:
    """None if the noise passes for white. ``absorbed`` is the fit's hat matrix on the sample.

    The drift is that of the misfits over their sensors' ``levels``.
    """
    gaps = _by_sensor(points)[1]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    leverages, directions = np.linalg.eigh(absorbed * len(points) / sample.size)
    free = null_space(directions[:, leverages >= _ABSORBED].T / levels[sample])
    rest = free.T @ (misfits / levels)[sample]
    if min(gaps.size, rest.size) < _LEAST_FREEDOM or not rest.any():
        return None
    at = points[sample]
    is_same = (at[:, None, 1:] == at[:, 1:]).all(-1)
    lags = np.where(is_same, np.abs(at[:, :1] - at[:, 0]), np.inf)
    times = np.geomspace(np.median(gaps) / 2, np.ptp(points[:, 0]), _TIME_COUNT)

    def fitted(power: int) -> tuple[Array, Array]:
        """The log-likelihoods and the likeliest variances, by correlation time and share."""
        values, vectors = np.linalg.eigh(
            free.T @ np.exp(-((lags / times[:, None, None]) ** power)) @ free
        )
        spectra = 1 + _SHARES[:, None] * (values.clip(min=0)[:, None] - 1)
        sizes = ((rest @ vectors)[:, None] ** 2 / spectra).mean(-1)
        return -(np.log(spectra).sum(-1) + rest.size * np.log(sizes)) / 2, sizes

    likelihoods, sizes = fitted(1)
    if likelihoods.max() + rest.size * np.log(np.mean(rest**2)) / 2 < _EVIDENCE:
        return None
    weights = np.exp(likelihoods - likelihoods.max())
    sizes *= weights / weights.sum()
    is_rough = bool(likelihoods.max() > fitted(2)[0].max() + _EVIDENCE)
    return Drift(points, float((sizes @ (1 - _SHARES)).sum()), times, sizes @ _SHARES, is_rough)


def _by_sensor(points: Array) -> tuple[np.ndarray, Array]:
    """The order by place and then by time, and the gaps in it. Between places they are infinite."""
    order = np.lexsort(points.T)
    steps = np.diff(points[order], axis=0)
    return order, np.where(steps[:, 1:].any(1), np.inf, steps[:, 0])
