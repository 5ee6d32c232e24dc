"""This module places a plane across a vessel, square to its flow, and measures what passes through it.

A series here is (components, T, *space), in array-axis order and zero outside the fluid. In a 2-D field the plane is a
line.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ...numerics.parallel import checkpoint
from .curves import VesselFlow, signed_peaks
from .quantities import split_at_necks

_FIRST_REACH = 16
"""A vessel is first sought within so many voxels of the point, and then within twice as many, until it is all there."""


@dataclass(frozen=True)
class PlanePlacement:
    """These set how a plane finds its vessel and its direction. All values are empirical."""

    samples_per_voxel: int = 2
    """The plane is sampled so many times as finely as the finest axis."""
    rim_voxels: float = 1.5
    """Interpolation spreads the flow past the wall, so it is summed this far beyond."""
    start_voxels: int = 2
    """The first direction is that of the flow within so many voxels of the point."""
    turns: int = 3
    """The plane is then turned square to the mean flow through it, so many times."""
    min_speed_fraction: float = 0.1
    """In a field without a mask, a vessel ends where its RMS speed falls to this share of its greatest."""


_PLACEMENT = PlanePlacement()


@dataclass(frozen=True, eq=False)
class CrossSection:
    """This is the part of a plane that lies in one vessel, as evenly spaced samples."""

    point: np.ndarray
    """These are the indices of the point that the plane was placed by."""
    normal: np.ndarray
    """This unit vector is in real space, and not in indices."""
    samples: np.ndarray
    """These are the indices of the samples, as (space axis, sample)."""
    in_lumen: np.ndarray
    """This is False for the samples of the rim, beyond the wall."""
    sample_area: float
    is_cut_off: bool
    """The vessel reaches the edge of the field in this plane."""


class MeasuringPlanes:
    """This places planes in one series, and measures its flow through them. Flow rates are those of `summed`."""

    def __init__(self, series: np.ndarray, spacing: Sequence[float], summed: np.ndarray) -> None:
        self._series, self._summed, self._spacing = series, summed, np.array(spacing, float)
        self._speed = np.sqrt(np.einsum("ct...,ct...->...", series, series))
        self._fluid = (self._speed > 0).astype(np.float32)
        self._has_walls = not self._fluid.all()

    def place(self, plane: Sequence[float]) -> CrossSection:
        """Return the section through a point, which its normal may follow. Without that it is square to the flow."""
        point, normal = np.split(np.array(plane, float), [len(self._spacing)])
        check_in_fluid(point.tolist(), self._fluid)
        reach, is_given = _PLACEMENT.start_voxels, bool(normal.size)
        samples = np.indices((2 * reach + 1,) * len(point)).reshape(len(point), -1) + (point - reach)[:, None]
        for _ in range(1 + _PLACEMENT.turns):
            checkpoint()
            normal = normal / np.linalg.norm(normal) if is_given else self._direction(samples)
            section = self._section(point, normal, _sampled(self._speed, samples).max())
            samples = section.samples
        return section

    def measure(self, section: CrossSection) -> VesselFlow:
        """Return the flow through a section in each frame, positive along its normal."""
        through = np.einsum(
            "c,ctn->tn", section.normal, _velocities(self._summed[-len(section.normal) :], section.samples)
        )
        # Peaks are those of the voxels, since interpolation would lower them.
        voxels = _velocities(self._series, section.samples[:, section.in_lumen], order=0)
        along = np.einsum("c,ctn->tn", section.normal, voxels[-len(section.normal) :])
        return VesselFlow(
            through.sum(1) * section.sample_area,
            np.full(len(through), section.in_lumen.sum() * section.sample_area),
            signed_peaks(along),
            np.linalg.norm(voxels, axis=0).max(1),
        )

    def _direction(self, samples: np.ndarray) -> np.ndarray:
        """Return the line along which the mean flow at the samples runs over the beat, the way of the net flow."""
        means = _velocities(self._series[-len(samples) :], samples).mean(2)
        direction = np.linalg.svd(means)[0][:, 0]
        return np.asarray(direction if direction @ means.sum(1) >= 0 else -direction)

    def _section(self, point: np.ndarray, normal: np.ndarray, top_speed: float) -> CrossSection:
        """Return the part of a plane that lies in the vessel nearest to its `point`, with a rim around it."""
        fine, shape = _PLACEMENT.samples_per_voxel, np.array(self._fluid.shape)[:, None, None]
        step, within = self._spacing.min() / fine, linalg.null_space(normal[None]) / self._spacing[:, None]
        rim = _PLACEMENT.rim_voxels * self._spacing.max() / step
        reach = fine * _FIRST_REACH + math.ceil(rim)
        while True:
            line = (np.arange(-reach, reach) + 0.5) * step
            offsets = np.meshgrid(line, line, indexing="ij") if len(point) == 3 else [line[None]]
            grid = point[:, None, None] + np.tensordot(within, offsets, 1)
            in_field = ((grid > -0.5) & (grid < shape - 0.5)).all(0)
            if self._has_walls:
                lumens = in_field & (_sampled(self._fluid, grid) >= 0.5)
            else:
                lumens = in_field & (_sampled(self._speed, grid) >= _PLACEMENT.min_speed_fraction * top_speed)
            if not lumens.any():
                raise _outside_the_fluid(point.tolist())
            labels, _ = ndimage.label(lumens)
            labels = split_at_necks(labels, fine) if len(point) == 3 else labels
            distance, nearest = ndimage.distance_transform_edt(~lumens, return_indices=True)
            owners = labels[*nearest]
            own = in_field & (owners == owners[len(owners) // 2, reach]) & (distance <= rim)
            if not (own[:, [0, -1]].any() or (len(point) == 3 and own[[0, -1]].any())):
                break
            reach *= 2
        is_cut_off = len(point) == 3 and bool((ndimage.binary_dilation(own & lumens) & ~in_field).any())
        return CrossSection(point, normal, grid[:, own], lumens[own], step ** (len(point) - 1), is_cut_off)


def check_in_fluid(point: Sequence[float], fluid: np.ndarray) -> None:
    """Refuse a plane whose point lies outside the `fluid`."""
    nearest = np.rint(point).astype(int)
    if (nearest < 0).any() or (nearest >= fluid.shape).any() or not fluid[*nearest]:
        raise _outside_the_fluid(point)


def _outside_the_fluid(point: Sequence[float]) -> ValueError:
    return ValueError(f"planes must lie in the fluid, but the point {' '.join(f'{n:g}' for n in point)} does not.")


def _velocities(series: np.ndarray, samples: np.ndarray, order: int = 1) -> np.ndarray:
    return np.array([[_sampled(frame, samples, order) for frame in component] for component in series], float)


def _sampled(values: np.ndarray, samples: np.ndarray, order: int = 1) -> np.ndarray:
    return np.asarray(ndimage.map_coordinates(values, samples, order=order, mode="nearest"))
