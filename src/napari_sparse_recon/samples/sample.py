"""What a sample consists of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.calibration import CalibratedImage


@dataclass(frozen=True, eq=False)
class Sample:
    name: str
    image: CalibratedImage
    truth: np.ndarray
    """What a perfect reconstruction would return."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The settings and array inputs to reconstruct it with, beyond what its calibration gives."""
