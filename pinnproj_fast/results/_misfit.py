"""How a fit's misfits compare with noise."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Misfit:
    """Of one field.

    Attributes:
        variation: the standard deviation of the observations themselves.
        noise: as it was stated, or else as it is estimated.
        ratio: the misfit over the stated noise: the root of χ² over its degrees of freedom.
        freedom: the number of values, less the effective number of parameters fitted to them.
        fitted_share: that number of parameters, over the number of values.
        correlation: between the misfits at neighbouring observations.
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

    @property
    def has_pattern(self) -> bool:
        """Chance gives a correlation of about 1.3 / √count, since many neighbours are mutual."""
        return self.correlation > max(0.1, 4 / math.sqrt(self.count))

    @property
    def is_far(self) -> bool:
        """Between sparse observations, a wave that the fit has missed looks like noise."""
        return max(self.rms, 0.0 if self.is_stated else self.noise) > 0.5 * self.variation

    @property
    def is_within_noise(self) -> bool:
        return self.is_stated and self.ratio <= 1.05 + 3 / math.sqrt(2 * self.freedom)

    @property
    def is_unexplained(self) -> bool:
        return (self.has_pattern or self.is_far) and not self.is_within_noise

    @property
    def expected_error(self) -> float:
        """Of the field at the observations. Each fitted parameter takes up one value's noise."""
        if self.is_unexplained:
            return self.rms
        return self.noise * max(1.0, self.ratio) * math.sqrt(max(self.fitted_share, 1 / self.count))
