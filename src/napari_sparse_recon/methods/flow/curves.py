"""The flow through each vessel of a plane, over time."""

import math

import numpy as np
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from .settings import FlowSettings
from .units import rate_unit

_NECK = 1.5
"""Two vessels that touch are told apart if each is this many pixels wider in radius than the neck between them."""
_WALL = math.log(1.25)
"""Or if each is brighter by this factor than a wall between them."""
_OPPOSED = 0.25
"""Or if the net flow one way is at least this share of that the other way. An eddy in an artery carries less."""
_DARKEST = 1e-3
"""Of the brightest: a floor under the logarithm."""


def label_vessels(velocity: np.ndarray, painted: np.ndarray | None, brightness: np.ndarray | None) -> np.ndarray:
    """Numbers from 1 for the vessels of a result (T, Y, X): those of a `painted` mask, or else by their flow."""
    fluid = np.asarray(velocity.any(0))
    if painted is not None and np.all(painted == np.rint(painted)) and len(np.unique(painted[fluid])) > 1:
        return np.where(fluid, painted, 0).astype(np.int32)
    labels, _ = ndimage.label(fluid)
    if painted is None and brightness is not None and fluid.any() and not fluid.all():
        level = np.log(np.maximum(brightness, _DARKEST * brightness.max())) / _WALL
        depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(fluid), 0.5) / _NECK
        for height in (level, depth):
            labels = _split(labels, height)
        labels = _split_opposite(labels, ndimage.gaussian_filter(velocity.mean(0), 1), level)
    flows = np.abs([np.bincount(labels.ravel(), frame.ravel()) for frame in velocity]).sum(0)
    flows[0] = np.inf
    ranks = np.argsort(np.argsort(-flows, kind="stable"))
    return ranks.astype(np.int32)[labels]


def _split(labels: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Each region into the hills of `height` that rise by 1 or more above the passes between them."""
    split = np.zeros_like(labels)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = labels[box] == label
        hills = np.where(region, height[box], height[box].min() - 2)
        tops, _ = ndimage.label(local_maxima(reconstruction(hills - 1, hills)) & region, np.ones((3, 3)))
        split[box] += (split.max() + np.maximum(watershed(-hills, tops, mask=region), 1)) * region
    return split


def _split_opposite(labels: np.ndarray, net: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Each region that holds an artery and a vein, along the lowest line between them."""
    split = labels.copy()
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        region = labels[box] == label
        forth, back = (np.maximum(sign * net[box], 0) * region for sign in (1, -1))
        if min(forth.sum(), back.sum()) > _OPPOSED * max(forth.sum(), back.sum()):
            sides = watershed(-height[box], (forth > forth.max() / 2) + 2 * (back > back.max() / 2), mask=region)
            split[box][sides == 2] = split.max() + 1
    return split


def flow_curves(velocity: np.ndarray, labels: np.ndarray, settings: FlowSettings) -> dict[str, np.ndarray]:
    """A row for each vessel in each frame of (T, Y, X). The velocity is zero outside the fluid."""
    numbers, frames = np.unique(labels[labels > 0]), np.arange(len(velocity))
    unit = rate_unit(settings.velocity_unit, settings.spacing is not None)
    rates, means, peaks = np.zeros((3, len(numbers), len(frames)))
    for row, number in enumerate(numbers):
        through = velocity[:, labels == number].astype(float)
        rates[row] = through.sum(1) * math.prod(settings.steps(2)) * unit.factor
        means[row] = through.sum(1) / np.maximum(np.count_nonzero(through, axis=1), 1)
        peaks[row] = through[frames, np.abs(through).argmax(1)]
    interval = settings.frame_interval
    volume_unit = "ml" if interval and unit.name == "ml/s" else f"{unit.name} × {'s' if interval else 'frames'}"
    columns = {
        "vessel": numbers[:, None],
        "frame": frames,
        "time": frames * (interval or np.nan),
        "mean_velocity": means,
        "peak_velocity": peaks,
        "flow_rate": rates,
        "flow_rate_unit": np.array(unit.name),
        "net_volume": rates.sum(1, keepdims=True) * (interval or 1),
        "net_volume_unit": np.array(volume_unit),
    }
    return {name: np.broadcast_to(column, rates.shape).ravel() for name, column in columns.items()}
