"""From a frame as the user gave it to a clean field, and back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.messages import Remark
from ...core.method import Frame
from . import messages
from .components import Components, parse_components
from .lattice import Lattice
from .outliers import find_outliers
from .phase_contrast.scan import read_scan
from .settings import FlowSettings

_MUCH_FILLED = 0.25
"""The share of the vectors that is worth a warning."""


@dataclass(frozen=True, eq=False)
class Measured:
    """A field in array-axis order, cropped to its mask, with the mean removed and an RMS of 1 per component."""

    field: np.ndarray
    """Zero where it is not `known`."""
    inside: np.ndarray
    known: np.ndarray
    spacing: tuple[float, ...]
    """Of Z, Y and X, over the finest."""
    mean: np.ndarray
    spread: float
    components: Components
    box: Any
    """The slices of the crop."""
    whole: tuple[int, ...]
    """The uncropped (T, Z, Y, X)."""
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]

    def fastest(self) -> "Measured":
        """Without the slow frames. A weight that suits those would erase the flow in the others."""
        frames = (self.field[:, t][:, known] for t, known in enumerate(self.known))
        energy = np.array([vectors.var(1, dtype=float).sum() if vectors.size else 0 for vectors in frames])
        return self.frames(np.flatnonzero(energy >= energy.max() / 2))

    def frames(self, indices: Any) -> "Measured":
        return replace(self, field=self.field[:, indices], inside=self.inside[indices], known=self.known[indices])

    def lattice(self, settings: FlowSettings) -> Lattice:
        return Lattice(self.inside, self.spacing, settings.boundary == "periodic")

    def restore(self, field: np.ndarray) -> np.ndarray:
        """A field like `field` in the input's units and extent, and zero outside the mask."""
        return self.uncrop((field * np.float32(self.spread) + self.mean) * self.inside)

    def uncrop(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:-4], *self.whole), values.dtype)
        whole[..., *self.box] = values
        return whole


def measure(frame: Frame, settings: FlowSettings) -> Measured:
    """Mask, unwrap, reorder, and set the outliers aside."""
    scan = read_scan(*with_all_axes(frame), settings)
    whole = scan.inside.shape
    box: Any = (slice(None),) * 4
    if scan.inside.any() and settings.boundary == "open":
        box = (slice(None), *ndimage.find_objects(scan.inside.any(0).view(np.uint8))[0])
    field, inside = scan.velocity[:, *box].copy(), scan.inside[box]
    known = inside & ~np.isnan(field).any(0)
    field[:, ~known] = 0
    if missing := int((inside & ~known).sum()):
        scan.notes.append(messages.FILLED(count=missing))
    components = parse_components(settings.components, len(field))
    field = components.to_array_order(field)
    if replaces_outliers(settings, len(field), whole[1]):
        outliers = np.stack([find_outliers(field[:, t], known[t]) for t in range(len(known))])
        known = known & ~outliers
        if outliers.any():
            scan.notes.append(messages.OUTLIERS_REPLACED(count=outliers.sum()))
    if (filled := (inside & ~known).sum() / max(1, inside.sum())) > _MUCH_FILLED:
        scan.warnings.append(messages.MOSTLY_FILLED(share=filled))

    vectors = field[:, known] if known.any() else np.zeros((len(field), 1), np.float32)
    mean = vectors.mean(1, dtype=float).astype(np.float32).reshape(-1, 1, 1, 1, 1)
    spread = math.sqrt(vectors.var(1, dtype=float).mean())
    field = (field - mean) * known / np.float32(spread or 1)
    steps = settings.steps(len(frame.axes.lstrip("CT")))
    spacing = (steps[0],) * (3 - len(steps)) + steps
    finest = min((step for step, size in zip(spacing, whole[1:], strict=True) if size > 1), default=1.0)
    relative = tuple(step / finest for step in spacing)
    return Measured(
        field, inside, known, relative, mean, spread, components, box, whole, tuple(scan.notes), tuple(scan.warnings)
    )


def replaces_outliers(settings: FlowSettings, count: int, depth: int) -> bool:
    return settings.outliers == "replace" or (settings.outliers == "auto" and depth == 1 and count > 1)


def with_all_axes(frame: Frame) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The field as (C, T, Z, Y, X), and any mask and magnitude as (T or 1, Z, Y, X)."""
    sizes = dict(zip(frame.axes, frame.data.shape, strict=True))
    field = frame.data.reshape([sizes.get(axis, 1) for axis in "CTZYX"])

    def over_field(name: str) -> np.ndarray | None:
        if (array := frame.arrays.get(name)) is None:
            return None
        if "C" in sizes and array.ndim == frame.data.ndim:
            array = array.mean(0)
        return array.reshape(-1, *field.shape[2:])

    mask = over_field("mask")
    return field, None if mask is None else mask > 0.5, over_field("magnitude")
