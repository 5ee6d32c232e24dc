"""The layers that show a flow field while it is denoised."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...methods.flow.components import parse_components
from ..layers.live import LiveLayers
from ..layers.placement import Overlay, overlay
from ..layers.record import KEY
from .view import VELOCITY_UNIT, VIEW, arrows, speed_image, speed_style, top_speed

_SIGNED = ("divergence", "vorticity")


class FlowLayers(LiveLayers):
    """The components are the hidden layer "data". What is seen is "speed" with "arrows" over it."""

    headline = "speed"

    def style(self, name: str) -> dict[str, Any]:
        if name in ("data", *_SIGNED):
            return {"colormap": "twilight_shifted", "visible": name in _SIGNED}
        return {"visible": False}

    def stacking(self, name: str) -> int:
        return int(name in _SIGNED)

    def draw(self, arrays: dict[str, np.ndarray]) -> None:
        where = overlay(self.source, self.run, "data")
        field = self.in_array_order(arrays["data"])
        vectors, style = arrows(field, self.spacing)
        self._show_speed(speed_image(field), top_speed(style), without_components(where, len(field)))
        super().draw(arrays)
        self.layers["data"].metadata[VELOCITY_UNIT] = self.source.layer.metadata.get(VELOCITY_UNIT, "")
        for name in set(_SIGNED) & set(arrays):
            self._centre_contrast(name)
        self.show_vectors("arrows", vectors, style)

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
        data, features = (
            placed.reshape(-1, 2, len(where.axes)),
            {"speed": np.tile(style["features"]["speed"], len(copies))},
        )
        if (layer := self.layers.get(name)) is None or layer not in self.viewer.layers:
            given = where.geometry | style | {"name": self.layer_name(name), "features": features}
            if len(data):
                self.layers[name] = self.viewer.add_vectors(data, **given)
        elif len(data):
            with layer.events.blocker_all():
                layer.data, layer.features = data, features
                layer.edge_contrast_limits = style["edge_contrast_limits"]
                layer.edge_color = "speed"
            layer.refresh()

    def _show_speed(self, speeds: Any, top: float, where: Overlay) -> None:
        speeds = speeds.transpose([self.grid_axes.index(axis) for axis in where.axes if axis not in where.repeats])
        if (layer := self.layers.get("speed")) is None:
            given = {"name": self.layer_name("speed"), "metadata": {KEY: where.record, VIEW: True}, **where.geometry}
            self.layers["speed"] = self.viewer.add_image(where.arrange(speeds), **given, **speed_style(top))
            return
        layer.data = where.arrange(speeds)
        if "arrows" not in self.layers:
            layer.contrast_limits_range = layer.contrast_limits = speed_style(top)["contrast_limits"]

    def _centre_contrast(self, name: str) -> None:
        layer = self.layers[name]
        if tuple(layer.contrast_limits) == self._contrast[name]:
            reach = max(map(abs, layer.contrast_limits))
            layer.contrast_limits_range, layer.contrast_limits = (-2 * reach, 2 * reach), (-reach, reach)
            self._contrast[name] = tuple(layer.contrast_limits)


def without_components(where: Overlay, count: int) -> Overlay:
    """Where a scalar of the field goes: C is left out if it leads, and is otherwise repeated along."""
    record = where.record
    if not where.axes.startswith("C"):
        repeats = {axis: where.repeats.get(axis, count) for axis in where.axes if axis in ("C", *where.repeats)}
        return replace(where, repeats=repeats, record=replace(record, repeated=record.repeated + "C"))
    geometry = {key: value[1:, 1:] if np.ndim(value) == 2 else value[1:] for key, value in where.geometry.items()}
    return Overlay(
        where.axes[1:], where.repeats, geometry, replace(record, axes=record.axes[1:], scale=record.scale[1:])
    )
