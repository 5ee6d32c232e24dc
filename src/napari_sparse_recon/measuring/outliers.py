"""The rule by which a unit of data is an outlier among its peers, and the record of what was left out.

An instrument fails in units: a sample, a row, a column, a plane, a projection, an exposure. Each unit is predicted from
the others, and the error of that prediction is compared with the errors of its peers. No model of the noise is needed,
and whatever all units have in common, such as texture or a wrong PSF, condemns none of them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..core.messages import Remark
from . import messages


@dataclass(frozen=True)
class PeerTest:
    """These decide how far an error must stand out from those of its peers. All are empirical."""

    min_deviations: float = 7
    """An outlier lies so many robust deviations above the median. Lower finds slighter faults, and takes more of the
    long tail of real data for them."""
    upper_quantile: float = 0.8
    """The deviation is measured from the median up to this quantile, so the share above it may be spoilt. Higher
    follows a skewed distribution better, and breaks down sooner."""


PEER_TEST = PeerTest()


def outlier_limit(errors: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return the size above which one of these `errors` is an outlier among those along the `axis`, which is kept."""
    ranked, last = np.sort(errors, axis), errors.shape[axis] - 1
    median, upper = (ranked.take([round(share * last)], axis) for share in (0.5, PEER_TEST.upper_quantile))
    return median + PEER_TEST.min_deviations * (upper - median) / special.ndtri(PEER_TEST.upper_quantile)


def mean_of_repeats(exposures: np.ndarray) -> np.ndarray:
    """Return the mean along the first axis, without the samples that are outliers from the median of the repeats.

    A spoilt exposure is an outlier in all its samples. With fewer than three, none can be told from the others.
    """
    if len(exposures) < 3:
        return exposures.mean(0)
    median = np.median(exposures, 0)
    errors = np.abs(exposures - median)
    # One of the repeats is the median itself, so the limit is that of the worse half.
    limit = np.quantile(outlier_limit(np.nan_to_num(errors).reshape(len(errors), -1)), 0.5, method="higher")
    return np.where(errors > limit, median, exposures).mean(0)


@dataclass(frozen=True)
class SpoiltData:
    """It records the units of a frame that were left out."""

    slices: Mapping[int, Sequence[int]] = field(default_factory=dict)
    """For each axis, counted from the end, these are the indices of the spoilt rows, columns or planes."""
    samples: int = 0
    """This counts the spoilt samples besides those."""

    def __bool__(self) -> bool:
        return bool(self.samples) or any(map(len, self.slices.values()))

    def notes(
        self, corner: Sequence[int] = (), names: Sequence[str] = ("plane", "row", "column")
    ) -> tuple[Remark, ...]:
        """Return what to tell of a frame that begins at `corner` of the input, and whose slices have these `names`."""
        notes = [
            messages.SLICES_LEFT_OUT(
                count=len(indices), unit=names[axis], first=min(indices) + (corner[axis] if corner else 0)
            )
            for axis, indices in self.slices.items()
            if len(indices)
        ]
        return (*notes, messages.SAMPLES_LEFT_OUT(count=self.samples)) if self.samples else tuple(notes)
