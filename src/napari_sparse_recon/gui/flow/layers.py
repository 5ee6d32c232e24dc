"""The layers that show a flow field while it is denoised."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...methods.flow.components import parse_components
from ..layers.live import LiveLayers, Part
from ..layers.placement import Overlay, overlay
from .view import FIELD, VELOCITY_UNIT, VIEW, arrows, speed_image, speed_style, views_of

_SIGNED = ("divergence", "vorticity")


class FlowLayers(LiveLayers):
    """The components are the hidden layer "data". What is seen is "speed" with "arrows" over it."""

    headline = "speed"
    nouns: ClassVar = {
        "data": "denoised",
        "speed": "denoised speed",
        "arrows": "denoised arrows",
        "replaced": "replaced vectors",
    }
    signed = _SIGNED
    splits_channels = False

    def unit(self, output: str) -> str | None:
        velocity = self.source.layer.metadata.get(VELOCITY_UNIT, "")
        length = "µm" if self.source.image.calibration.spacing else "step"
        return {"speed": velocity, **dict.fromkeys(_SIGNED, velocity and f"{velocity} per {length}")}.get(output)

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "speed":
            return speed_style(1.0)
        return (
            {"colormap": "twilight_shifted", "visible": name in _SIGNED}
            if name in ("data", *_SIGNED)
            else {"visible": False}
        )

    def stacking(self, name: str) -> int:
        return int(name in _SIGNED)

    def draw(self, arrays: dict[str, np.ndarray]) -> None:
        field = self.in_array_order(arrays["data"])
        vectors, style, top = arrows(field, self.spacing)
        self._show_speed(speed_image(field), top)
        super().draw(arrays)
        self.layers["data"].metadata.update({FIELD: self._group, VELOCITY_UNIT: self.unit("speed")})
        self.show_vectors("arrows", vectors, style)

    def covered(self, part: Part) -> list[Any]:
        """In 3-D view nothing covers the arrows of the input or of an earlier result."""
        others = [layer for layer in self.viewer.layers if layer not in self.parts.values()]
        earlier = super().covered(part)
        return earlier + [view for field in (self.source.layer, *earlier) for view in views_of(others, field)]

    @property
    def spacing(self) -> tuple[float, ...]:
        job = self.run.job
        return job.settings.steps(len(job.layout.frame.lstrip("CT")))  # type: ignore[attr-defined]

    @property
    def grid_axes(self) -> str:
        """Those of the field without C: first the ones that go frame by frame, then space."""
        job = self.run.job
        return "".join(sorted(job.axes.replace("C", ""), key=lambda axis: job.layout.frame.lstrip("CT").find(axis)))

    def in_array_order(self, data: np.ndarray) -> np.ndarray:
        """An array with the input's axes and components as (C, *`grid_axes`), each component along its axis."""
        job = self.run.job
        field = data.transpose([job.axes.index(axis) for axis in "C" + self.grid_axes])
        return parse_components(job.settings.components, len(field)).to_array_order(field)  # type: ignore[attr-defined]

    def show_vectors(self, name: str, vectors: np.ndarray, style: dict[str, Any]) -> None:
        """Add or update a Vectors layer whose coordinates follow `grid_axes`."""
        where = without_components(overlay(self.source, self.run, "data"), self.run.job.sizes["C"])
        copies = list(np.ndindex(*where.repeats.values()))
        placed = np.zeros((len(copies), len(vectors), 2, len(where.axes)), np.float32)
        placed[..., [where.axes.index(axis) for axis in self.grid_axes]] = vectors
        for copy, indices in zip(placed, copies, strict=True):
            copy[:, 0, [where.axes.index(axis) for axis in where.repeats]] = indices
        data, part = placed.reshape(-1, 2, len(where.axes)), Part(name, None)
        if not len(data):
            return
        if (layer := self.parts.get(part)) is None or layer not in self.viewer.layers:
            given = {"name": self.layer_name(part), "metadata": {VIEW: self._group}}
            self.parts[part] = self.viewer.add_vectors(data, **where.geometry | style | given)
        else:
            layer.data = data
            layer.metadata[VIEW] = self._group

    def _show_speed(self, speeds: Any, top: float) -> None:
        where = without_components(overlay(self.source, self.run, "data"), self.run.job.sizes["C"])
        before = tuple(layer.unique_id for layer in views_of(self.viewer.layers, self.source.layer))
        order = [self.grid_axes.index(axis) for axis in where.axes if axis not in where.repeats]
        where = replace(where, record=replace(where.record, made_from=before))
        self.show(Part("speed", None), speeds.transpose(order), where)
        self.shown.metadata[VIEW] = self._group
        if "arrows" not in self.layers:
            self.shown.contrast_limits_range = self.shown.contrast_limits = speed_style(top)["contrast_limits"]


def without_components(where: Overlay, count: int) -> Overlay:
    """Where a scalar of the field goes: C is left out if it leads, and is otherwise repeated along."""
    record = where.record
    if not where.axes.startswith("C"):
        repeats = {axis: where.repeats.get(axis, count) for axis in where.axes if axis in ("C", *where.repeats)}
        return replace(where, repeats=repeats, record=replace(record, repeated=record.repeated + "C"))
    return where.without_first_axis()
