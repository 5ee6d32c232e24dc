"""A result as the image that its file holds, and back."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.calibration import typed_spacing
from ...core.result import Result
from ...io.images import read_image
from ...io.regridding import lying_over, with_spacing
from ...io.stored import StoredImage, stored_image
from ..planning.channels import chosen_channels, other_channels, with_other_channels
from ..planning.job import Job
from .disk_store import Origin


def as_image(job: Job, result: Result, source: StoredImage, origin: Origin) -> StoredImage:
    """Any channels that `source` has beyond the job's are passed through, if they can be."""
    source = source.with_axes(job.axes)
    if tuple(source.data.shape) == tuple(job.data.shape):
        return _image_over(job, result, source, origin)
    image = _image_over(job, result, chosen_channels(source, job.only_channels), origin)
    if not job.passes_other_channels:
        return image
    return with_other_channels(image, job.only_channels, other_channels(source, job.only_channels))


def _image_over(job: Job, result: Result, source: StoredImage, origin: Origin) -> StoredImage:
    typed = {name: value for name, value in job.settings if name not in job.from_file}
    source = with_spacing(source, typed_spacing(typed, source.axes, source.calibration.spacing))

    def part(name: str, data: Any, **more: Any) -> StoredImage:
        if name not in job.outputs:
            return stored_image(np.atleast_1d(data), None)
        output = job.outputs[name]
        shared = output.axes if output.covers_input else job.outer_axes
        is_labels = np.dtype(output.dtype).kind != "f"
        # A method that takes all channels at once makes something else of them.
        channels = (
            source.channels if "C" not in job.layout.frame and len(source.channels) == job.sizes.get("C", 1) else ()
        )
        return lying_over(source, data, output.axes, shared, labels=is_labels, channels=channels, **more)

    optics = source.optics if "Z" in result.axes else replace(source.optics, z_positions=())
    if not job.outputs["data"].covers_input:
        optics = replace(optics, angles=())
    run = {
        "origin": asdict(origin),
        "changes": [entry["change"] for entry in result.history],
        "converged": result.converged,
        "notes": [str(note) for note in result.notes],
    }
    extras = {name: part(name, data) for name, data in result.extras.items()}
    return part(
        "data", result.data, optics=optics, recipe=result.recipe, extras=extras, run=run, warnings=result.warnings
    )


def result_in(output: Path) -> Result:
    image = read_image(output)
    changes = image.run["changes"]
    return Result(
        data=image.data,
        axes=image.axes,
        extras={name: extra.data for name, extra in image.extras.items()},
        iterations=len(changes),
        converged=image.run["converged"],
        history=[{"iteration": number, "change": change} for number, change in enumerate(changes, 1)],
        recipe=image.recipe or {},
        notes=tuple(image.run["notes"]),
        warnings=image.warnings,
    )


def finished_origin(output: Path) -> dict[str, str]:
    """The fingerprints that an existing result carries; empty if `output` is none of ours."""
    with suppress(OSError, ValueError):
        return dict(read_image(output).run.get("origin", {}))
    return {}
