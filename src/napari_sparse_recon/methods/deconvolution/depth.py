"""The change of the PSF with depth, where the specimen's refractive index is not that of the immersion.

Spherical aberration grows in proportion to the depth. It changes the PSF quickly at first, and then only draws it out.
So PSFs are computed at depths that grow geometrically, and each plane gets a mix of the two around it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .measured_psf import crop_to_light
from .optics import FluorescenceMicroscope, optical_psf


@dataclass(frozen=True)
class DepthSampling:
    """These decide at which depths a PSF is computed. All are empirical. Closer ones are truer, and slower."""

    first_aberration_waves: float = 0.07
    """The first PSF below the coverslip has this root mean square aberration, which is Maréchal's limit."""
    growth: float = 2.5
    """Each interval is so many times as long as the one before."""
    min_intervals: float = 0.5
    """Over less than this, one PSF serves the whole stack."""


DEPTH_SAMPLING = DepthSampling()
_AT_COVERSLIP = 1e-3
"""This depth in µm stands for 0, at which an `Objective` has no mismatch at all."""


@dataclass(frozen=True)
class DepthDependence:
    """It tells the depth of each plane of a stack, and makes the PSFs for those depths."""

    microscope: FluorescenceMicroscope
    pixel_size: float
    z_step: float
    planes: int
    first: float
    """This is the depth of the stack's first plane, in µm."""
    descent: float
    """Each plane lies so much deeper than the one before. It is negative towards the coverslip."""

    @classmethod
    def of(cls, microscope: FluorescenceMicroscope, pixel_size: float, z_step: float, planes: int) -> Self:
        """Return it for a stack whose middle is at the objective's depth, or which else begins at the coverslip."""
        objective, height = microscope.objective, (planes - 1) * z_step
        # The focus moves through the specimen at another speed than the stage, and marginal rays differ most.
        probe = abs(objective.depth) + height / 2
        focus = probe * objective.immersion_index / objective.sample_index
        speed = probe / (focus + replace(objective, depth=probe).best_focus(microscope.emission))
        middle, direction = max(abs(objective.depth), speed * height / 2), math.copysign(1, objective.depth)
        return cls(
            microscope, pixel_size, z_step, planes, middle - direction * speed * height / 2, direction * speed * z_step
        )

    def depths(self, planes: np.ndarray) -> np.ndarray:
        return np.maximum(self.first + self.descent * planes, 0)

    def intervals(self, planes: np.ndarray) -> np.ndarray:
        """Return how many intervals between PSFs lie above each of these planes."""
        growth = DEPTH_SAMPLING.growth
        return np.log1p(self.depths(planes) / self._first_interval * (growth - 1)) / math.log(growth)

    @property
    def span(self) -> float:
        """Return how many intervals between PSFs the whole stack spans."""
        return float(np.ptp(self.intervals(np.array([0, self.planes - 1]))))

    @property
    def _first_interval(self) -> float:
        aberration = DEPTH_SAMPLING.first_aberration_waves * self.microscope.emission
        return aberration / self.microscope.objective.aberration_per_micron()

    def at(self, depth: float) -> FluorescenceMicroscope:
        signed = math.copysign(max(depth, _AT_COVERSLIP), self.descent)
        return replace(self.microscope, objective=replace(self.microscope.objective, depth=signed))

    @property
    def middle(self) -> FluorescenceMicroscope:
        return self.at(float(self.depths(np.array([0, self.planes - 1])).mean()))

    def layers(self, planes: np.ndarray, shape: tuple[int, ...]) -> tuple[Iterator[np.ndarray], np.ndarray]:
        """Return the PSFs that these `planes` need in a frame of this `shape`, and each one's share of each plane."""
        places, growth = self.intervals(planes), DEPTH_SAMPLING.growth
        nodes = np.arange(math.floor(places.min()), math.ceil(places.max()) + 1)
        depths = self._first_interval * (growth**nodes - 1) / (growth - 1)
        # One at a time, because each cone is larger than the stack.
        return (self._psf(depth, shape) for depth in depths.tolist()), (1 - np.abs(places - nodes[:, None])).clip(0)

    def _psf(self, depth: float, shape: tuple[int, ...]) -> np.ndarray:
        values = optical_psf(self.at(depth), self.pixel_size, self.z_step, shape[0])
        values = crop_to_light(values, [size - 1 for size in shape])
        return values / values.sum()
