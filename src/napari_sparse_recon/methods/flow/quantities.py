"""This module derives quantities from a flow: its vessels, its streamlines, and the units of what is measured.

Units are given as far as those of the velocity and the grid are known.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from ...core.calibration import microns, seconds
from .settings import FlowSettings

_CUBIC_MICRONS_PER_ML, _SQUARE_MICRONS_PER_MM2, _MICRONS_PER_METRE = 1e12, 1e6, 1e6
_STREAMLINE_STEP = 0.5
"""A streamline advances by this share of the finest spacing."""


@dataclass(frozen=True)
class VesselSplitting:
    """These decide when two vessels that touch are told apart. All values are empirical."""

    min_neck_pixels: float = 1.5
    """They are if each is this many pixels wider in radius than the neck between them."""
    min_wall_log_contrast: float = math.log(1.25)
    """They are too if each is this much brighter, on a log scale, than a wall between them."""
    min_opposed_fraction: float = 0.25
    """So they are if the net flow one way is at least this share of that the other way. An eddy in an artery carries
    less."""


_SPLITTING = VesselSplitting()


class DerivedUnit(NamedTuple):
    """This is the unit of a quantity that is derived from a flow."""

    name: str
    factor: float
    """It multiplies a figure that was computed from the velocities and the spacing as they stand."""


def microns_per_second(velocity_unit: str | None) -> float | None:
    """Return the size of a unit with such a spelling as "m/s", "cm s-1" or "mm.s^-1", or None if it is unknown."""
    found = re.fullmatch(
        r"\s*([^\W\d]+)\s*(?:(?:/|\sper\s)\s*(\w+)|[\s.·*]([^\W\d]+)\^?(?:-1|⁻¹))\s*", velocity_unit or ""
    )
    distance, duration = (microns(1, found[1]), seconds(1, found[2] or found[3])) if found else (None, None)
    return distance / duration if distance and duration else None


def gradient_unit(velocity_unit: str | None, is_calibrated: bool) -> DerivedUnit:
    """Return the unit of vorticity and divergence. `is_calibrated` says that the spacing is in µm."""
    if is_calibrated and (speed := microns_per_second(velocity_unit)):
        return DerivedUnit("1/s", speed)
    return DerivedUnit(f"{velocity_unit} per {'µm' if is_calibrated else 'step'}" if velocity_unit else "", 1.0)


def helicity_unit(velocity_unit: str | None, is_calibrated: bool) -> DerivedUnit:
    """Return the unit of velocity · vorticity."""
    if is_calibrated and (speed := microns_per_second(velocity_unit)):
        return DerivedUnit("m/s²", speed**2 / _MICRONS_PER_METRE)
    return DerivedUnit(f"({velocity_unit})² per {'µm' if is_calibrated else 'step'}" if velocity_unit else "", 1.0)


def energy_unit(velocity_unit: str | None, density: float | None) -> DerivedUnit:
    """Return the unit of kinetic energy: per volume if the `density` is known, and otherwise per mass."""
    if speed := microns_per_second(velocity_unit):
        return DerivedUnit("J/m³" if density else "J/kg", (density or 1) * (speed / _MICRONS_PER_METRE) ** 2)
    return DerivedUnit(f"({velocity_unit})²" if velocity_unit else "", 1.0)


def derived_unit(name: str, settings: FlowSettings) -> DerivedUnit:
    """Return the unit of one of the `DERIVED` outputs."""
    if name == "kinetic_energy":
        return energy_unit(settings.velocity_unit, settings.density)
    unit_of = helicity_unit if name == "helicity" else gradient_unit
    return unit_of(settings.velocity_unit, settings.spacing is not None)


def rate_unit(velocity_unit: str | None, is_calibrated: bool, through_area: bool = True) -> DerivedUnit:
    """Return the unit of the flow through an area, or across a line in a plane."""
    if is_calibrated and (speed := microns_per_second(velocity_unit)):
        return (
            DerivedUnit("ml/s", speed / _CUBIC_MICRONS_PER_ML)
            if through_area
            else DerivedUnit("mm²/s", speed / _SQUARE_MICRONS_PER_MM2)
        )
    length = "px" if not is_calibrated else "µm" if velocity_unit else "length"
    return DerivedUnit(f"{velocity_unit or 'velocity'} × {length}{'²' if through_area else ''}", 1.0)


def label_vessels(velocity: np.ndarray, painted: np.ndarray | None, brightness: np.ndarray | None) -> np.ndarray:
    """Return numbers from 1 for the vessels of a result (T, Y, X): those of a `painted` mask, or else by their flow."""
    fluid = np.asarray(velocity.any(0))
    if painted is not None and np.all(painted == np.rint(painted)) and len(np.unique(painted[fluid])) > 1:
        return np.where(fluid, painted, 0).astype(np.int32)
    labels, _ = ndimage.label(fluid)
    if painted is None and brightness is not None and fluid.any() and not fluid.all():
        level = np.log(np.maximum(brightness, 1e-3 * brightness.max())) / _SPLITTING.min_wall_log_contrast
        labels = split_at_necks(_split(labels, level))
        labels = _split_opposite(labels, ndimage.gaussian_filter(velocity.mean(0), 1), level)
    flows = np.abs([np.bincount(labels.ravel(), frame.ravel()) for frame in velocity]).sum(0)
    flows[0] = np.inf
    ranks = np.argsort(np.argsort(-flows, kind="stable"))
    return ranks.astype(np.int32)[labels]


def split_at_necks(labels: np.ndarray, samples_per_pixel: float = 1) -> np.ndarray:
    """Split each region of a plane where it is clearly narrower than on both sides."""
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(labels > 0), samples_per_pixel / 2)
    return _split(labels, depth / (samples_per_pixel * _SPLITTING.min_neck_pixels))


def _split(labels: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Split each region into the hills of `height` that rise by 1 or more above the passes between them."""
    split = np.zeros_like(labels)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = labels[box] == label
        hills = np.where(region, height[box], height[box].min() - 2)
        tops, _ = ndimage.label(local_maxima(reconstruction(hills - 1, hills)) & region, np.ones((3, 3)))
        split[box] += (split.max() + np.maximum(watershed(-hills, tops, mask=region), 1)) * region
    return split


def _split_opposite(labels: np.ndarray, net: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Split each region that holds an artery and a vein, along the lowest line between them."""
    split = labels.copy()
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = labels[box] == label
        forth, back = (np.maximum(sign * net[box], 0) * region for sign in (1, -1))
        if min(forth.sum(), back.sum()) > _SPLITTING.min_opposed_fraction * max(forth.sum(), back.sum()):
            sides = watershed(-height[box], (forth > forth.max() / 2) + 2 * (back > back.max() / 2), mask=region)
            split[box][sides == 2] = split.max() + 1
    return split


def trace_streamlines(field: np.ndarray, spacing: Sequence[float], seeds: np.ndarray) -> list[np.ndarray]:
    """Return the line through each seed, as array indices in the direction of flow, by the classical Runge-Kutta rule.

    `field` is one frame, (components, *space), and is zero outside the fluid.

    A line ends at a wall, at an edge, where the flow turns back, or when it is twice as long as the sides together.
    """
    field = np.nan_to_num(field[-len(spacing) :])
    relative, fluid = np.divide(spacing, min(spacing)), field.any(0).view(np.uint8)

    def heading(points: np.ndarray) -> np.ndarray:
        velocity = np.stack([ndimage.map_coordinates(part, points.T, order=1, mode="nearest") for part in field], 1)
        length = np.linalg.norm(velocity, axis=1, keepdims=True)
        return np.divide(velocity, length * relative, out=np.zeros(velocity.shape), where=length > 0)

    points = np.concatenate([seeds, seeds]).astype(float)
    step = np.repeat([-_STREAMLINE_STEP, _STREAMLINE_STEP], len(seeds))[:, None]
    trail, lengths, alive = [points], np.ones(len(points), int), np.ones(len(points), bool)
    for _ in range(round(2 * float(relative @ fluid.shape) / _STREAMLINE_STEP)):
        first = heading(points)
        second = heading(points + step / 2 * first)
        third = heading(points + step / 2 * second)
        last = heading(points + step * third)
        points = points + step / 6 * (first + 2 * second + 2 * third + last) * alive[:, None]
        alive &= (np.sum(first * last, 1) > 0) & (ndimage.map_coordinates(fluid, points.T, order=0) > 0)
        if not alive.any():
            break
        trail.append(points)
        lengths += alive
    halves = [line[:length] for line, length in zip(np.stack(trail, 1), lengths, strict=True)]
    return [
        np.concatenate([back[:0:-1], on]) for back, on in zip(halves[: len(seeds)], halves[len(seeds) :], strict=True)
    ]


def scattered_seeds(field: np.ndarray, count: int = 80) -> np.ndarray:
    """Return up to `count` points of the fluid, the same ones every time."""
    fluid = np.argwhere(np.nan_to_num(field).any(0))
    return fluid[np.random.default_rng(0).choice(len(fluid), min(count, len(fluid)), replace=False)]
