"""This module defines the entries of a comparison, and makes their runs.

They go one after another, so that each has the whole machine and its time is fair.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from ...core.checks import as_float32
from ...core.messages import Remark
from ...core.result import Result
from ...engine.execution.run import Run
from ...engine.planning.job import Job
from ...io.parts import materialize
from ..layers.lineage import images_among
from ..layers.live import LiveLayers
from ..layers.record import record_of
from ..layers.source import Source, common_name
from ..shell.live_run import LiveRun
from ..shell.widget import MethodWidget


@dataclass(eq=False)
class CompareEntry:
    """An entry is one row of a comparison: an image, with its layers and how it was made."""

    view: Sequence[Any]
    """These are the layers in its view, one for each channel. It may have none."""
    data: Sequence[Any]
    """These are the layers behind its figures, which for a flow field hold the components.

    There are none if it is of another kind than the rest, as a defocus stack is beside phase images.
    """
    recipe: Mapping[str, Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    """These are the method and strength, if the comparison ran it."""
    facts: dict[str, float] = field(default_factory=dict)
    """These are the time and iterations."""
    residuals: Sequence[np.ndarray] = ()
    """These are the residuals of each channel."""
    warnings: tuple[Remark, ...] = ()
    ready: bool = True
    title: str = ""
    channel: int = 0
    """This is the channel that is measured."""

    @property
    def shown(self) -> Any:
        return self.view[self.channel] if self.view else None

    @property
    def measured(self) -> Any:
        return self.data[self.channel] if self.data else None

    @property
    def name(self) -> str:
        return self.title or common_name(self.view or self.data)


def entries_of(layers: Sequence[Any]) -> list[CompareEntry]:
    """Return an entry for each image, if they are several with the same number of channels, and otherwise one for each
    layer.
    """
    images = images_among(layers)
    if len(images) < 2 or len(set(map(len, images))) > 1:
        images = [[layer] for layer in layers]
    records = [record_of(image[0]) for image in images]
    return [
        CompareEntry(image, image, record.recipe, warnings=record.warnings) if record else CompareEntry(image, image)
        for image, record in zip(images, records, strict=True)
    ]


def variants(widget: MethodWidget, methods: Sequence[str], strengths: Sequence[float]) -> list[tuple[Source, Job]]:
    """Return the widget's job for each method, at each strength that applies to it."""
    if not methods:
        raise ValueError("Tick at least one method.")
    if not all(strength > 0 for strength in strengths):
        raise ValueError("Strengths must be greater than 0.")
    made = []
    for method in methods:
        widget.form.set_options({"method": method} | ({"residual": True} if "residual" in widget.form.editors else {}))
        for strength in strengths if widget.has_strength() else strengths[:1]:
            widget.strength.value = strength
            made.append(widget.job())
    return made


class CompareRuns(QObject):
    """This class executes the runs of a comparison one after another."""

    drawn = Signal()
    """Layers may have been added."""
    finished_one = Signal()
    ended = Signal()

    def __init__(
        self,
        widget: MethodWidget,
        jobs: Sequence[tuple[Source, Job]],
        region: Mapping[str, range] | None,
        parent: QObject,
    ) -> None:
        super().__init__(parent)
        runs = [(source, Run(job, region=region, live=True, device=widget.device.name)) for source, job in jobs]
        self.displays = [widget.display(widget.viewer, source, run, "comparison") for source, run in runs]
        self.entries: list[CompareEntry] = []
        self.live: LiveRun | None = None
        self.errors: list[str] = []
        self.position, self.active = -1, True

    def start(self) -> None:
        """Add every layer at once, so that the grid does not jump about, and begin the first run."""
        for display in self.displays:
            display.draw({"data": display.blank()["data"]})
            settings = display.run.job.settings
            options = settings.model_dump(include={"method", "strength"})
            view, data = display.channels_of(display.headline), display.channels_of("data")
            self.entries.append(CompareEntry(view, data, options=options, ready=False, title=display.variant))
        self._next()

    def stop(self) -> None:
        self.active = False
        if self.live:
            self.live.stop()

    def _next(self) -> None:
        self.position += 1
        if not self.active or self.position == len(self.displays):
            self.active = False
            for display in self.displays[self.position :]:
                display.remove()
            self.ended.emit()
            return
        display, entry = self.displays[self.position], self.entries[self.position]

        def keep_residual(result: Result) -> str:
            if (residual := _residual(display, result)) is not None:
                entry.residuals = list(residual) if len(entry.data) > 1 else [residual]
            return ""

        self.live = LiveRun(display, self, keep_residual, extras=False)
        self.live.progressed.connect(self.drawn)
        self.live.ended.connect(self._one_ended)

    def _one_ended(self) -> None:
        live, entry = self.live, self.entries[self.position]
        assert live
        if live.result:
            entry.recipe, entry.warnings, entry.ready = live.result.recipe, live.result.warnings, True
            entry.facts = {"Time (s)": round(live.seconds, 2), "Iterations": live.result.iterations}
        elif live.error:
            self.errors.append(f"{entry.name}: {live.error}")
        self.drawn.emit()
        self.finished_one.emit()
        self._next()


def _residual(display: LiveLayers, result: Result) -> Any:
    job, region = display.run.job, display.run.region
    if "residual" in result.extras:
        return result.extras["residual"]
    if job.outputs["data"].shape != tuple(job.data.shape) or result.data.dtype != np.float32:
        return None
    part = tuple(slice(region[axis].start, region[axis].stop) for axis in job.axes)
    return as_float32(materialize(job.data[part])) - result.data
