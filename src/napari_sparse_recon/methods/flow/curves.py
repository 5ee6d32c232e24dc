"""This module makes the table of flow over the beat, for the vessels of a cine and the planes of a 4D-flow scan."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .quantities import rate_unit
from .settings import FlowSettings


class VesselFlow(NamedTuple):
    """This is the flow through one vessel in each frame, in the units of the velocities and the spacing."""

    rate: np.ndarray
    area: np.ndarray
    peak_velocity: np.ndarray
    """This is the fastest through the plane, with its sign."""
    peak_speed: np.ndarray


def signed_peaks(velocities: np.ndarray) -> np.ndarray:
    """Return the fastest of each frame's velocities (T, points), with its sign."""
    return velocities[np.arange(len(velocities)), np.abs(velocities).argmax(1)]


def flow_through_labels(velocity: np.ndarray, labels: np.ndarray, settings: FlowSettings) -> dict[str, np.ndarray]:
    """Return a row for each vessel in each frame of (T, Y, X). The velocity is zero outside the fluid."""
    numbers, pixel, flows = np.unique(labels[labels > 0]), math.prod(settings.steps(2)), []
    for number in numbers:
        through = velocity[:, labels == number].astype(float)
        peaks = signed_peaks(through)
        flows.append(VesselFlow(through.sum(1) * pixel, np.count_nonzero(through, axis=1) * pixel, peaks, abs(peaks)))
    return flow_curves({"vessel": numbers}, flows, range(len(velocity)), settings)


def flow_curves(
    names: Mapping[str, np.ndarray],
    flows: Sequence[VesselFlow],
    frames: range,
    settings: FlowSettings,
    through_area: bool = True,
) -> dict[str, np.ndarray]:
    """Return a row for each of the `flows` in each frame, led by the columns that `names` has for each flow.

    Forward is the way that the net flow goes, so the forward and the backward volume are never negative.
    """
    fluxes, areas, peaks, speeds = np.reshape(flows, (len(flows), 4, len(frames))).swapaxes(0, 1)
    unit = rate_unit(settings.velocity_unit, settings.spacing is not None, through_area)
    rates, interval = fluxes * unit.factor, settings.frame_interval
    is_per_second = interval and unit.name in ("ml/s", "mm²/s")
    volume_unit = unit.name.removesuffix("/s") if is_per_second else f"{unit.name} × {'s' if interval else 'frames'}"
    ways = [np.maximum(sign * rates, 0).sum(1, keepdims=True) * (interval or 1) for sign in (1, -1)]
    forward, backward = np.maximum(*ways), np.minimum(*ways)
    columns = {name: column[:, None] for name, column in names.items()} | {
        "frame": np.array(frames),
        "time": np.array(frames) * (interval or np.nan),
        "mean_velocity": fluxes / np.where(areas > 0, areas, 1),
        "peak_velocity": peaks,
        "flow_rate": rates,
        "flow_rate_unit": np.array(unit.name),
        "net_volume": rates.sum(1, keepdims=True) * (interval or 1),
        "net_volume_unit": np.array(volume_unit),
        "forward_volume": forward,
        "backward_volume": backward,
        "regurgitant_fraction": backward / np.where(forward > 0, forward, np.nan),
        "peak_speed": speeds.max(1, keepdims=True),
    }
    return {name: np.broadcast_to(column, rates.shape).ravel() for name, column in columns.items()}
