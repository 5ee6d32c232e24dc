"""A plane that the other planes of its stack contradict is found by leaving each one out in turn.

At each frequency the planes are a mix of three patterns along z, for phase, absorption and dust, so five planes or more
check each other. What a least-squares fit of those patterns leaves is the misfit. A spoilt plane is one without which
the misfit falls far, whereas a strong or thick specimen misfits with any choice of planes.
"""

from dataclasses import dataclass

import numpy as np

from .fitting import OpticsFit
from .focus import fit_optics
from .likelihood import StackEvidence

_PATTERNS = 3


@dataclass(frozen=True)
class PlaneOutliers:
    """Decides which planes are spoilt. All values are empirical.

    A gain is the fall in the logarithm of the misfit, averaged over the bands that show the specimen.
    """

    min_gain: float = 0.4
    """Leaving out a spoilt plane gains this much more than leaving out a sound one would. Lower finds slighter faults,
    and takes the farthest plane of a strong specimen for one."""
    suspect_gain: float = 0.15
    """From this gain on, the optics are fitted again without the plane, since it may have misled them. Lower misses
    fewer, and is slower on sound stacks."""
    linear_contrast: float = 1 / 3
    """Where the specimen gathers more contrast, the gain must be greater in proportion. Higher finds more faults in the
    stacks of rounded cells, and drops more of their sound planes."""
    max_planes: int = 3
    """At most so many planes are left out. More could whittle a stack with the wrong optics down until it fits."""


PLANE_OUTLIERS = PlaneOutliers()


def spoilt_planes(evidence: StackEvidence, fit: OpticsFit, *, fit_source: bool, fit_focus: bool) -> list[int]:
    """Return the indices of the spoilt planes. The condenser and the focus of `fit` may be open to a better fit."""
    suspects, gain = _worst_planes(evidence, fit)
    if gain > PLANE_OUTLIERS.suspect_gain and (fit_source or fit_focus):
        others = evidence.of_planes(np.delete(np.arange(len(evidence.z)), suspects))
        fit = fit_optics(others, fit.microscope, fit_source=fit_source, focus=None if fit_focus else fit.focus, zooms=3)
        suspects, gain = _worst_planes(evidence, fit)
    # Where a strong specimen focuses the light, sound planes leave the linear model too, and never only one.
    return (
        sorted(suspects)
        if gain > PLANE_OUTLIERS.min_gain * max(1, np.sort(evidence.gathered)[-2] / PLANE_OUTLIERS.linear_contrast)
        else []
    )


def _worst_planes(evidence: StackEvidence, fit: OpticsFit) -> tuple[list[int], float]:
    """Leave out the worst plane repeatedly, and return those up to the last with a clear gain, and that gain.

    A plane's gain is counted over that of the next best plane to leave out. If none is clear, the largest counts.
    """
    count, rings = len(evidence.z), evidence.rings
    most = min(PLANE_OUTLIERS.max_planes, (count - _PATTERNS) // 2)
    if most < 1 or not evidence.count:
        return [], 0.0
    response = fit.microscope.response(rings.radius, evidence.z - fit.focus)
    patterns = np.stack([response.phase.T, response.absorption.T, np.ones_like(response.phase.T)], -1)
    unexplained = np.eye(count) - patterns @ np.linalg.pinv(patterns, rcond=1e-4)  # a projector for each ring
    left_out: list[int] = []
    best: tuple[list[int], float] = ([], 0.0)
    for spare in range(count - _PATTERNS - 1, count - _PATTERNS - 1 - most, -1):
        residuals = np.einsum("rij,rij->ri", unexplained @ evidence.covariances, unexplained)
        freedom = np.einsum("rii->ri", unexplained)
        # The error with which the others predict a plane is its residual over its share of the degrees of freedom.
        without = residuals.sum(1, keepdims=True) - residuals / np.maximum(freedom, 1e-9)
        misfits = np.log(np.maximum(rings.band_means(without.T) / spare, evidence.white))[:, evidence.informative]
        misfits = misfits.mean(1)
        misfits[left_out] = np.inf
        worst, runner_up = np.argsort(misfits)[:2]
        left_out.append(int(worst))
        if (gain := float(misfits[runner_up] - misfits[worst])) > min(best[1], PLANE_OUTLIERS.min_gain):
            best = list(left_out), gain
        column = unexplained[:, :, worst] / np.sqrt(np.maximum(freedom[:, worst, None], 1e-9))
        unexplained = unexplained - column[:, :, None] * column[:, None, :]
    return best
