"""ADMM's penalties, which set how fast the regularised methods converge but not where to."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .problem import Model

_FIT, _DEEP_FIT = 0.12, 0.04
"""The fit's penalty, over the inverse of the typical variance."""
_PACE, _DEEP_PACE = 0.4, 0.05
_FLOOR_BY_PRIOR, _FLOOR_BY_FIT = 0.2, 0.5
"""The floor's penalty is these shares of the prior's and, under a deep PSF, of the fit's curvature."""


@dataclass(frozen=True)
class Pacing:
    fit: float
    pace: float
    """See `Regularizer.penalty_scale`."""
    prior: float
    floor: float

    @classmethod
    def of(cls, model: Model, stiffness: float, *, is_deep: bool) -> Self:
        """The `stiffness` is the prior's penalty at a pace of 1."""
        fit, pace = (_DEEP_FIT, _DEEP_PACE) if is_deep else (_FIT, _PACE)
        # In a missing cone the floor is all that holds the solution, which swings about if its penalty is too low.
        passed = float(np.vdot(model.psf.values, model.psf.values)) if is_deep else 0.0
        floor = _FLOOR_BY_PRIOR * pace * stiffness + _FLOOR_BY_FIT * passed / model.variance
        return cls(fit / model.variance, pace, pace * stiffness, floor)
