"""This module lays a result exactly over its source."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.utils.transforms import Affine

from ...engine.execution.run import Run
from ...engine.planning.pieces import output_spans
from .lineage import channel_behind
from .record import LayerRecord, handed_down, is_rgb, record_of
from .source import Source


@dataclass(frozen=True)
class Overlay:
    """An overlay says how one output of a run is shown among the dimensions of the source layer.

    napari aligns layers on their last axes. An axis that the method consumed is therefore left out if it leads, and
    otherwise kept, with the result repeated along it.
    """

    axes: str
    repeats: dict[str, int]
    geometry: dict[str, Any]
    """These are keyword arguments for a layer."""
    record: LayerRecord

    def without_first_axis(self) -> "Overlay":
        geometry = {key: value[1:, 1:] if np.ndim(value) == 2 else value[1:] for key, value in self.geometry.items()}
        record = replace(self.record, axes=self.record.axes[1:], scale=self.record.scale[1:])
        return Overlay(self.axes[1:], self.repeats, geometry, record)

    def arrange(self, array: np.ndarray) -> np.ndarray:
        array = array[..., :3] if len(self.axes) > len(self.record.scale) else array  # alpha is no light
        if not self.repeats:
            return array
        spread = array[tuple(None if axis in self.repeats else slice(None) for axis in self.axes)]
        return np.broadcast_to(spread, [self.repeats.get(a, n) for a, n in zip(self.axes, spread.shape, strict=True)])


def overlay(source: Source, run: Run, name: str) -> Overlay:
    layer, job, whole = source.layer, run.job, run.job.outputs[name]
    colours = "S" * (is_rgb(layer) and whole.axes.endswith("S") and np.dtype(whole.dtype).kind == "f")
    if colours:
        whole = replace(whole, axes=whole.axes[:-1], shape=whole.shape[:-1])
    spans = output_spans(job, name, run.region)
    first = next((d for d, axis in enumerate(source.layer_axes) if axis in whole.axes), layer.ndim)
    kept = source.layer_axes[first:]
    lead = "".join(axis for axis in whole.axes if axis not in kept)
    if (lead + "".join(axis for axis in kept if axis in whole.axes)) != whole.axes:
        kept, lead = "", whole.axes  # its axes are not the source's, so there is nothing to align with
    level = layer.level_shapes[0] if hasattr(layer, "level_shapes") else layer.data.shape
    repeats = {axis: int(level[source.layer_axes.index(axis)]) for axis in kept if axis not in whole.axes}

    sizes = dict(zip(whole.axes, whole.shape, strict=True))
    shrink = {
        a: job.sizes[a] / sizes[a] if a in sizes and a in job.sizes and whole.covers_input else 1.0 for a in lead + kept
    }
    # translate is the centre of pixel 0, which a finer grid moves towards the corner.
    origin = [
        (spans[axis].start + 0.5) * shrink[axis] - 0.5 if axis in kept and axis in spans else 0.0
        for axis in source.layer_axes
    ]
    own = slice(layer.ndim - len(kept), None)
    moved = Affine(scale=layer.scale, translate=layer.translate, rotate=layer.rotate, shear=layer.shear)(origin)
    scale = (1.0,) * len(lead) + tuple(float(step * shrink[a]) for a, step in zip(kept, layer.scale[own], strict=True))
    geometry: dict[str, Any] = {
        "scale": scale,
        "translate": tuple(float(spans[axis].start) for axis in lead) + tuple(map(float, moved[own])),
        "units": ("pixel",) * len(lead) + tuple(layer.units[own]),
        "axis_labels": tuple(lead.lower()) + tuple(layer.axis_labels[own]),
    }
    if len(kept) > 1:
        geometry |= _orientation(layer, len(kept), len(lead))
    known = source.image.calibration.spacing
    spacing = {axis: known[axis] * shrink[axis] for axis in whole.axes if axis in known}
    axes = lead + kept + colours
    record = LayerRecord(axes.upper(), spacing, scale, source.image.optics, "".join(repeats).upper(), finished=False)
    record.function, record.lies_over = job.method.name, whole.covers_input
    record.improves_source = name == "data" and job.improves_input
    record.made_from = tuple(each.unique_id for each in source.layers)
    record.output, record.channel = name, channel_behind(layer) if len(source.layers) == 1 else None
    return Overlay(axes, repeats, geometry, handed_down(record_of(layer), record))


def _orientation(layer: Any, kept: int, lead: int) -> dict[str, np.ndarray]:
    """Return the layer's rotation, shear and affine, on its last `kept` axes, after `lead` new ones."""
    shear = Affine(shear=layer.shear, ndim=layer.ndim).linear_matrix
    matrices = {
        "rotate": (layer.rotate, kept),
        "shear": (shear, kept),
        "affine": (layer.affine.affine_matrix, kept + 1),
    }
    resized = {}
    for name, (matrix, size) in matrices.items():
        resized[name] = np.eye(lead + size)
        resized[name][lead:, lead:] = np.asarray(matrix)[-size:, -size:]
    return resized
