"""The noise in a flow field. Overlapping PIV windows and zero-filled MRI correlate it between neighbours."""

import math
from dataclasses import dataclass

import numpy as np

from ...measuring.fine_noise import robust_deviation
from ...numerics.parallel import checkpoint

_ENOUGH, _PLENTY = 50, 100_000


@dataclass(frozen=True)
class Noise:
    level: float
    correlation: float = 0.0
    """Between neighbours along each space axis; further apart there is none."""

    def sample(self, shape: tuple[int, ...]) -> np.ndarray:
        """The same realisation every time, at level 1."""
        noise = np.random.default_rng(0).integers(0, 2, shape, np.int8) * np.float32(2) - np.float32(1)
        if self.correlation:
            angle = math.asin(2 * self.correlation) / 2
            for axis in (axis for axis in (-3, -2, -1) if shape[axis] > 1):
                noise = math.cos(angle) * noise + math.sin(angle) * np.roll(noise, 1, axis)
        return noise


def estimate_noise(field: np.ndarray, known: np.ndarray) -> Noise:
    """From second differences along all axes at once, which leave almost nothing of a smooth flow.

    Correlated noise looks weaker between neighbours than two or three samples apart, where it levels off. What is
    left of the flow keeps growing with the distance instead.
    """
    frames = slice(None, None, max(1, min(int(known.sum()) // _PLENTY, len(known) // 2)))
    values = np.where(known[frames], field[:, frames], np.float32(np.nan))
    axes = [axis for axis in (-1, -2, -3) if field.shape[axis] > 2]
    while axes and math.isnan(near := _level(values, axes, 1)):
        axes.pop()  # the vessels are too thin
    if not axes:
        return Noise(0.0)
    middle = _level(values, axes, 2)
    if near and middle > 1.3 * near and _level(values, axes, 3) / middle < math.sqrt(middle / near):
        return Noise(middle, min(0.5, 0.75 * (1 - (near / middle) ** (2 / len(axes)))))
    return Noise(near)


def _level(values: np.ndarray, axes: list[int], distance: int) -> float:
    levels = []
    for detail in values:
        checkpoint()
        for axis in axes:
            lines = np.moveaxis(detail, axis, 0)
            steps = lines[distance:] - lines[:-distance]
            detail = np.moveaxis(steps[distance:] - steps[:-distance], 0, axis)
        detail = np.abs(detail[~np.isnan(detail)])
        if detail.size < _ENOUGH:
            return math.nan
        measured = detail[detail > 0]  # a region that was set to a constant tells nothing
        levels.append(robust_deviation(measured[:: 1 + measured.size // _PLENTY]) if measured.size else 0.0)
    return math.sqrt(np.mean(np.square(levels)) / 6 ** len(axes))
