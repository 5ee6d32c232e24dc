"""The likelihood of a stack gives its noise, its condenser and its spoilt planes, whatever the specimen is.

The optics pass only a narrow range of axial frequencies at each lateral one, and the condenser sets that range. With
Gaussian slices and noise, the planes have the covariance noise·(ratio·HHᵀ + I), where H is the `slice_transfer`. Most
of its directions hold nothing but noise, which includes all that the model does not explain.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from ...numerics.parallel import checkpoint
from ..phase.fitting import evenly_spread
from ..phase.likelihood import StackEvidence
from ..phase.optics import PhaseMicroscope
from .transfer import slice_transfer


@dataclass(frozen=True)
class VolumeLikelihoodParameters:
    """Sets how the likelihood is taken, and what follows from it. All values are empirical."""

    max_signal_over_noise: float = 300
    """The strongest pattern has at most this many times the power of the noise. Higher trusts the model further, and
    takes more of its errors for the specimen."""
    max_signal_in_trials: float = 50
    """This takes its place where condensers and planes are judged. Higher puts the errors of the model down to a wider
    condenser, and lower favours a narrower one."""
    rings_for_noise: int = 36
    """The noise is fitted on about so many rings. More are steadier, and slower."""
    informative_rings: int = 12
    """Condensers and planes are judged on about so many rings, with the same trade-off."""
    condenser_range: tuple[float, float] = (0.06, 1.0)
    """The condenser's NA is sought between these shares of the objective's."""
    condenser_ratio: float = 1.6
    """The first condensers that are tried differ by this factor. Larger is faster, and may step over the right one."""
    min_plane_misfit_ratio: float = 4
    """The others predict a spoilt plane with this many times the squared error that is usual around it. Lower finds
    slighter faults, and takes the plane in which a strong cell focuses the light for one."""
    neighbourhood_planes: int = 9
    """The usual error is the median of so many planes. Fewer follow a strong specimen better, and are sooner all
    spoilt."""
    max_spoilt_share: float = 0.1
    """At most this share of the planes is left out. More could whittle a stack down until the wrong optics fit."""


VOLUME_LIKELIHOOD = VolumeLikelihoodParameters()


class VolumeLikelihood:
    """Holds the most likely noise and specimen's power on some of the rings of a stack, given its optics."""

    def __init__(
        self,
        evidence: StackEvidence,
        microscope: PhaseMicroscope,
        z_step: float,
        rings: np.ndarray,
        max_signal: float,
        shift: int = 0,
    ) -> None:
        """Take the specimen to fill the depths of the stack, moved by `shift` slices."""
        checkpoint()
        self.radii, self._counts, self._white = (
            evidence.rings.radius[rings],
            evidence.rings.counts[rings],
            evidence.white,
        )
        planes = np.round(evidence.z / z_step).astype(int)
        transfer = slice_transfer(microscope, self.radii, planes, shift + np.arange(planes[0], planes[-1] + 1), z_step)
        centring = np.eye(len(planes)) - 1 / len(planes)
        self._covariances = centring @ evidence.covariances[rings] @ centring
        gains, self._patterns = np.linalg.eigh(transfer @ transfer.swapaxes(1, 2))
        gains = gains.clip(0) / np.maximum(gains[:, -1:], 1e-20)
        powers = (self._covariances @ self._patterns * self._patterns).sum(1)

        # Each ratio has its best noise in closed form. The planes' mean is gone, which takes one degree of freedom.
        ratios = np.append(0, np.geomspace(0.1, max_signal, 25))
        variances, freedom = 1 + ratios[:, None, None] * gains, len(planes) - 1
        left = (powers / variances).sum(-1)
        noise = np.maximum(left / freedom, evidence.white)
        costs = (np.log(noise) + (np.log(variances).sum(-1) + left / noise) / freedom) / 2
        best = costs.argmin(0), np.arange(len(rings))
        self._variances, self.noise, self._changing = variances[best], noise[best], powers.sum(1) / freedom
        self.cost = float(costs[best].mean())
        """This is minus the logarithm of the likelihood, in nats per coefficient."""

    @classmethod
    def of(cls, evidence: StackEvidence, microscope: PhaseMicroscope, z_step: float) -> "VolumeLikelihood":
        """Return the likelihood on rings that cover the whole spectrum."""
        rings = evenly_spread(np.arange(len(evidence.rings.radius)), VOLUME_LIKELIHOOD.rings_for_noise)
        return cls(evidence, microscope, z_step, rings, VOLUME_LIKELIHOOD.max_signal_over_noise)

    @classmethod
    def where_informative(
        cls, evidence: StackEvidence, microscope: PhaseMicroscope, z_step: float, shift: int = 0
    ) -> "VolumeLikelihood":
        """Return the likelihood on a few of the rings that show the specimen."""
        shown = np.flatnonzero(np.repeat(evidence.informative, np.diff(evidence.rings.bands)))
        rings = evenly_spread(shown, VOLUME_LIKELIHOOD.informative_rings)
        return cls(evidence, microscope, z_step, rings, VOLUME_LIKELIHOOD.max_signal_in_trials, shift)

    @property
    def smooth_noise(self) -> np.ndarray:
        """Return the noise's variance on each ring, averaged with its neighbours'."""
        return np.exp(ndimage.uniform_filter1d(np.log(self.noise), 3, mode="nearest"))

    @property
    def unexplained(self) -> float:
        """Return the share of the contrast beyond the camera's noise that no specimen could have caused."""
        area = self.radii * np.gradient(self.radii)
        return float(area @ (self.noise - self._white) / max(area @ (self._changing - self._white).clip(0), 1e-30))

    def plane_misfits(self) -> np.ndarray:
        """Return the squared error with which the others predict each plane, over what is expected."""
        precision = (self._patterns / self._variances[:, None]) @ self._patterns.swapaxes(1, 2)
        errors = (precision @ self._covariances * precision).sum(-1) / np.einsum("rii->ri", precision)
        # The rings with most contrast show a fault best.
        weights = self._counts * (1 - self.noise / np.maximum(self._changing, self.noise)) + 1e-9
        return np.average(errors / self.noise[:, None], 0, weights)


def fit_condenser(evidence: StackEvidence, microscope: PhaseMicroscope, z_step: float) -> PhaseMicroscope:
    """Return the microscope with the most likely condenser, from a grid that is halved five times about its best."""

    @cache
    def cost(share: float) -> float:
        tried = replace(microscope, source=share * microscope.pupil)
        return VolumeLikelihood.where_informative(evidence, tried, z_step).cost

    (least, most), ratio = VOLUME_LIKELIHOOD.condenser_range, VOLUME_LIKELIHOOD.condenser_ratio
    best = min((most / ratio**step for step in range(1 + int(math.log(most / least, ratio)))), key=cost)
    for _ in range(5):
        ratio = math.sqrt(ratio)
        best = min((best, best / ratio, min(best * ratio, most)), key=cost)
    return replace(microscope, source=best * microscope.pupil)


def contradicted_planes(evidence: StackEvidence, microscope: PhaseMicroscope, z_step: float) -> list[int]:
    """Return the indices of the planes that the others contradict. After each, the rest are fitted again."""
    kept = list(range(len(evidence.z)))
    spoilt: list[int] = []
    while evidence.count and len(spoilt) < round(VOLUME_LIKELIHOOD.max_spoilt_share * len(evidence.z)):
        misfits = VolumeLikelihood.where_informative(
            evidence.of_planes(np.array(kept)), microscope, z_step
        ).plane_misfits()
        ratios = misfits / ndimage.median_filter(misfits, VOLUME_LIKELIHOOD.neighbourhood_planes, mode="mirror")
        if ratios.max() < VOLUME_LIKELIHOOD.min_plane_misfit_ratio:
            break
        spoilt.append(kept.pop(int(ratios.argmax())))
    return sorted(spoilt)
