"""How a fit's misfits compare with noise."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Misfit:
    """Statistics of the differences between one field's observations and the fit.

    Attributes:
        variation: the standard deviation of the observations themselves.
        noise: the noise's standard deviation, as stated by the user or else as estimated.
        ratio: the misfit relative to the stated noise, √(χ² / freedom). It is one if no noise is
            stated.
        freedom: the number of values, minus the effective number of parameters fitted to them.
        fitted_share: the effective number of parameters, divided by the number of values.
        correlation: the correlation between the misfits at neighbouring observations.
        is_drifting: the misfits are correlated as those of drifting sensors are, and so are noise.
    """

    count: int
    rms: float
    variation: float
    noise: float
    is_stated: bool
    ratio: float
    freedom: float
    fitted_share: float
    correlation: float
    is_drifting: bool = False

    @property
    def has_pattern(self) -> bool:
        """Whether neighbouring misfits are more correlated than chance would explain.

        Chance gives about 1.3 / √count, since many pairs of points are each other's neighbours.
        """
        return not self.is_drifting and self.correlation > max(0.1, 4 / math.sqrt(self.count))

    @property
    def is_far(self) -> bool:
        """Whether the misfit or the estimated noise is over half of the observations' variation.

        ``has_pattern`` is not enough: at sparse observations, a missed wave looks like noise.
        """
        return max(self.rms, 0.0 if self.is_stated else self.noise) > 0.5 * self.variation

    @property
    def chance(self) -> float:
        """How far chance may raise ``ratio``. Drifting values count for fewer independent ones."""
        square = min(self.correlation**2, 0.99) * self.is_drifting
        return 3 / math.sqrt(2 * self.freedom * (1 - square) / (1 + square))

    @property
    def is_within_noise(self) -> bool:
        return self.is_stated and self.ratio <= 1.05 + self.chance

    @property
    def is_unexplained(self) -> bool:
        return (self.has_pattern or self.is_far) and not self.is_within_noise

    @property
    def expected_error(self) -> float:
        """The expected RMS error of the fitted field at the observations.

        Each fitted parameter absorbs the noise of one value.
        """
        if self.is_unexplained:
            return self.rms
        return self.noise * max(1.0, self.ratio) * math.sqrt(max(self.fitted_share, 1 / self.count))
