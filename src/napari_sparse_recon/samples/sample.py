"""This module defines what a sample consists of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.calibration import CalibratedImage


@dataclass(frozen=True, eq=False)
class Sample:
    """A sample is a simulated measurement, with its truth and the options to reconstruct it with."""

    name: str
    image: CalibratedImage
    truth: np.ndarray
    """This is what a perfect reconstruction would return."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """These are the settings and array inputs to reconstruct it with, beyond what its calibration gives."""
