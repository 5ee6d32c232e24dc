"""The scan without its speckle, from its self-similarity, and what that leaves for the dictionary to explain."""

from dataclasses import dataclass, replace

import numpy as np

from ..despeckle.low_rank import PatchBasis
from ..despeckle.restoration import SpeckledScan
from ..despeckle.solvers import grouped_estimate
from ..oct.speckle import Speckle
from .forward import Sampling
from .layers import follow_layers

_RETURNED = 0.5
"""The share of what the groups removed that the dictionary looks at again. Most of it is speckle."""
_TISSUE = (0.8, 0.97)
"""The quantiles of brightness between which its speckle is taken."""


@dataclass(frozen=True, eq=False)
class Pilot:
    noisy: SpeckledScan
    coarse: np.ndarray

    @classmethod
    def of(cls, scan: np.ndarray, speckle: Speckle, grouping: PatchBasis, weight: float = 1.0) -> "Pilot":
        noisy = SpeckledScan(scan, speckle.excess(scan), speckle)
        return cls(noisy, grouped_estimate(noisy, noisy, grouping, weight))

    def tissue_speckle(self, valid: np.ndarray) -> np.ndarray:
        """In the bright parts, short of those that may be saturated."""
        low, high = np.quantile(self.coarse[valid] if valid.any() else 0, _TISSUE)
        return (self.noisy.values - self.coarse)[valid & (self.coarse > low) & (self.coarse < high)]

    def enlarged(self, gamma: np.ndarray, sampling: Sampling) -> np.ndarray:
        return follow_layers(self.coarse, self._measured, self.deviation(), gamma, replace(sampling, blur=(0.0, 0.0)))

    def unexplained(self, fine: np.ndarray, sampling: Sampling) -> np.ndarray:
        """What a `fine` scan leaves on the coarse grid: blur, and detail that was removed."""
        return self._measured - sampling(fine)

    @property
    def _measured(self) -> np.ndarray:
        return self.coarse + np.float32(_RETURNED) * (self.noisy.values - self.coarse)

    def deviation(self) -> np.ndarray:
        """Of the speckle in what is unexplained."""
        return np.float32(_RETURNED) * self.noisy.speckle.deviation(self.coarse) * self.noisy.share
