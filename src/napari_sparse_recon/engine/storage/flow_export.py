"""A denoised flow field, written for other programs."""

from pathlib import Path

import numpy as np

from ...core.checks import as_float32
from ...core.result import Result
from ...io.flow.export import write_flow_text, write_vti
from ...io.flow.field import FlowField
from ...io.parts import materialize
from ...methods.flow.components import parse_components
from ...methods.flow.settings import FlowSettings
from ..planning.job import Job
from ..planning.pieces import Spans
from ..recipes.inputs import Input

_ORDER = "CTZYX"
_EXTRAS = ("divergence", "vorticity")


def check_exportable(job: Job) -> None:
    if others := set(job.axes) - set(_ORDER):
        raise ValueError(f"VTK and text hold no axis {min(others)}: name a .ome.tif or a .ome.zarr.")


def filled_vectors(job: Job, result: Result, region: Spans | None = None) -> np.ndarray:
    """Return where the result of a `region` of a job holds no measurement, along the job's axes but C."""
    given = materialize(
        job.data[tuple(slice(region[axis].start, region[axis].stop) for axis in job.axes)] if region else job.data
    )
    components = tuple(index for index, axis in enumerate(job.axes) if axis == "C")
    filled = np.isnan(as_float32(given)).any(components) & np.asarray(result.data).any(components)
    if "replaced" in result.extras:
        own = job.outputs["replaced"].axes
        filled |= np.transpose(result.extras["replaced"], [own.index(axis) for axis in job.axes if axis != "C"]) > 0
    return np.asarray(filled)


def export_flow(path: Path, job: Job, result: Result, source: Input, *, overwrite: bool) -> None:
    """As VTK image data, with the extras, or as text."""
    settings = job.settings
    assert isinstance(settings, FlowSettings)
    grid = "".join(axis for axis in _ORDER[1:] if axis in job.axes)
    space = grid.lstrip("T")

    def arranged(name: str, array: np.ndarray, order: str) -> np.ndarray:
        own = job.outputs[name].axes
        return array.transpose([own.index(axis) for axis in order if axis in own])

    data = arranged("data", result.data, _ORDER).reshape(-1, *(job.sizes[axis] for axis in grid))
    data = parse_components(settings.components, len(data)).to_array_order(data)
    steps, given = settings.steps(len(space)), source.flow
    flow = FlowField(
        data,
        "C" + grid,
        steps[:1] * (len(space) - len(steps)) + steps,
        given.origin if given else (0.0,) * len(space),
        # A result is exactly zero outside its fluid.
        np.asarray(data.any(0)),
        "µm" if set(space) <= set(source.image.calibration.spacing) else "",
        settings.velocity_unit or (given.velocity_unit if given else ""),
        frame_interval=settings.frame_interval,
        filled=filled_vectors(job, result).transpose([job.axes.replace("C", "").index(axis) for axis in grid]),
    )
    if path.suffix.lower() != ".vti":
        write_flow_text(path, flow, overwrite=overwrite)
        return
    others = {name: arranged(name, result.extras[name], "TCZYX") for name in _EXTRAS if name in result.extras}
    write_vti(path, flow, others, overwrite=overwrite)
