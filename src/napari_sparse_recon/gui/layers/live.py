"""The layers that show a run's outputs while it runs."""

from typing import Any, ClassVar

import numpy as np

from ...core.result import Result
from ...engine.run import Run
from .placement import Overlay, overlay
from .record import KEY
from .source import Source

_CONTRAST_SAMPLES = 50_000


class LiveLayers:
    """One Image or Labels layer per output. A method that shows its result otherwise overrides `draw`."""

    headline: ClassVar[str] = "data"

    def __init__(self, viewer: Any, source: Source, run: Run, title: str) -> None:
        self.viewer, self.source, self.run, self.title = viewer, source, run, title
        self.layers: dict[str, Any] = {}
        """By output name; "data" is the result."""
        self._contrast: dict[str, tuple[float, float]] = {}

    @property
    def shown(self) -> Any:
        """The layer that stands for the result, in Compare and in Segment."""
        return self.layers.get(self.headline)

    def style(self, name: str) -> dict[str, Any]:
        """Keyword arguments for the layer of an output. Giving ``contrast_limits`` stops them following the data."""
        if name == "data" and hasattr(self.source.layer, "gamma"):
            return {"colormap": self.source.layer.colormap}
        return {}

    def blank(self) -> dict[str, np.ndarray]:
        """What to draw before the first iterate."""
        return {name: np.zeros(output.shape, output.dtype) for name, output in self.run.outputs.items()}

    def draw(self, arrays: dict[str, np.ndarray]) -> None:
        for name in sorted(arrays, key=self.stacking):
            self.show(name, arrays[name], overlay(self.source, self.run, name))

    def stacking(self, name: str) -> int:
        """Higher goes on top."""
        return int(name == "data")

    def show(self, name: str, array: np.ndarray, where: Overlay) -> None:
        """Add or update one layer."""
        layer, data = self.layers.get(name), where.arrange(array)
        if layer is None:
            self.layers[name] = self._add(name, data, where)
        else:
            if tuple(layer.translate) != where.geometry["translate"]:
                layer.translate = where.geometry["translate"]
            layer.data = data
        if array.dtype.kind == "f" and "contrast_limits" not in self.style(name):
            self._follow_contrast(name, data, where)

    def finish(self, result: Result | None, recipe: dict[str, Any] | None) -> None:
        """Record how the layers came about. Without a `result`, the run was cut short."""
        for layer in self.layers.values():
            if record := layer.metadata.get(KEY):
                record.recipe, record.finished = recipe, result is not None
                record.warnings = result.warnings if result else ()
            if result is None and layer in self.viewer.layers:
                layer.name += " (unfinished)"

    def remove(self) -> None:
        for layer in self.layers.values():
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def was_deleted(self) -> bool:
        return any(layer not in self.viewer.layers for layer in (*self.source.layers, *self.layers.values()))

    def layer_name(self, name: str) -> str:
        return self.title if name == "data" else f"{self.title} {name.replace('_', ' ')}"

    def _add(self, name: str, data: np.ndarray, where: Overlay) -> Any:
        arguments = {"name": self.layer_name(name), "metadata": {KEY: where.record}, **where.geometry}
        if data.dtype.kind != "f":
            return self.viewer.add_labels(data, **arguments | self.style(name))
        self._contrast[name] = (0.0, 1.0)
        return self.viewer.add_image(data, **{"rgb": False, "contrast_limits": (0, 1)} | arguments | self.style(name))

    def _follow_contrast(self, name: str, data: np.ndarray, where: Overlay) -> None:
        """Fit the contrast to the frame on screen, until the user sets their own."""
        layer = self.layers[name]
        if not np.allclose(layer.contrast_limits, self._contrast[name], atol=0):
            return
        point, region = self.source.point(self.viewer), self.run.region
        frame = data[
            tuple(
                int(np.clip(point[axis] - region[axis].start, 0, size - 1))
                if axis in point and axis in self.run.job.outer_axes
                else slice(None)
                for axis, size in zip(where.axes, data.shape, strict=True)
            )
        ]
        stride = max(1, round((frame.size / _CONTRAST_SAMPLES) ** (1 / max(frame.ndim, 1))))
        values = frame[(slice(None, None, stride),) * frame.ndim]
        values = values[np.isfinite(values)]
        if values.size == 0 or np.ptp(values) == 0:
            return
        least, low, high, most = map(float, np.percentile(values, (0, 0.1, 99.9, 100)))
        limits = (low, high) if high > low else (least, most)
        layer.contrast_limits_range = (least - (most - least) / 4, most + (most - least) / 4)
        layer.contrast_limits = limits
        self._contrast[name] = tuple(layer.contrast_limits)
