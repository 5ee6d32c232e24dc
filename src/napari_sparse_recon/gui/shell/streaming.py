"""This module makes a widget's run whose result goes to a Zarr, because it is larger than memory or the user asked for
that.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.result import Result
from ...engine.batches.file_run import write_result
from ...engine.batches.items import ProtectedPaths
from ...engine.execution.control import BackgroundThread
from ...engine.execution.run import Run
from ...engine.planning.channels import with_other_channels
from ...engine.planning.job import Job
from ...engine.recipes.inputs import InputRemarks, array_fingerprint, files_fingerprint, options_fingerprint
from ...engine.storage.disk_store import Origin, discard_unfinished
from ...engine.storage.watched_store import WatchedStore
from ...io.parts import middle_index, read_part, source_of
from ...io.stored import StoredImage, stored_image
from ..layers.result_image import unticked_channels
from ..layers.source import Source, full_data
from ..layers.writer import image_of

_LARGEST_PLANE = 2**28
"""This counts values. napari holds the whole plane that it shows."""
_SAMPLE_SIDE = 512


def can_be_watched(job: Job) -> bool:
    return math.prod(job.outputs["data"].shape[-2:]) <= _LARGEST_PLANE


def zarr_name(path: Path) -> Path:
    if path.suffix.lower() in (".tif", ".tiff"):
        raise ValueError("A result that fills in on the disk is an OME-Zarr: end its name in .ome.zarr.")
    return path if path.suffix.lower() == ".zarr" else path.with_name(f"{path.name}.ome.zarr")


def streamed_run(
    viewer: Any,
    source: Source,
    job: Job,
    output: Path,
    scheduler: str | None,
    device: str,
    *,
    after: BackgroundThread | None,
    afresh: bool,
) -> tuple[Run, Callable[[], Result]]:
    """Return the run, and the work that executes it once the work `after` has let go of the same output."""
    files, image = _files_behind(source), _as_stored(source)
    ProtectedPaths(source.paths).check_apart(output)
    if output.exists():
        raise FileExistsError(f"{output} already exists, and a finished result is never replaced: choose another name.")
    is_from_our_reader = all(source_of(full_data(layer)) is not None for layer in source.layers)
    chosen, others = unticked_channels(viewer, source, job)
    completed = partial(with_other_channels, chosen=chosen, others=others) if others else lambda image: image
    store = WatchedStore(output, job.outputs, chosen if others else ())
    located = replace(job, files=files if is_from_our_reader else ())
    run = Run(located, store=store, live=True, scheduler=scheduler, device=device)

    def work() -> Result:
        if after:
            after.wait()
        if afresh:
            discard_unfinished(output)
        run.progress.stage = "Reading the input…"
        settings = {"function": job.method.name, "axes": job.axes, **job.settings.model_dump(), **job.arrays}
        origin = Origin(options_fingerprint(settings), _fingerprint(job, files))
        result = write_result(run, store, origin, image, InputRemarks(), lambda: _fingerprint(job, files), completed)
        arrays = store.shown()
        return replace(result, data=arrays.pop("data"), extras=result.extras | arrays)

    return run, work


def _files_behind(source: Source) -> tuple[Path, ...]:
    """Return the files of a source, or none unless all its layers are read lazily from files."""
    if any(not layer.source.path or isinstance(full_data(layer), np.ndarray) for layer in source.layers):
        return ()
    files = tuple(dict.fromkeys(Path(layer.source.path).absolute() for layer in source.layers))
    return files if all(file.exists() for file in files) else ()


def _fingerprint(job: Job, files: tuple[Path, ...]) -> str:
    """Return a digest of the input.

    Reading a terabyte would delay the first picture. A sample tells which part of the files the layers hold.
    """
    if not files:
        return array_fingerprint(job.data)
    sample = read_part(job.data, middle_index(job.axes, job.data.shape, _SAMPLE_SIDE))
    return options_fingerprint(
        {"files": files_fingerprint(files), "shape": job.data.shape, "sample": np.atleast_1d(sample)}
    )


def _as_stored(source: Source) -> StoredImage:
    """Return the source's image with the channels' names and colours, where the layers are such."""
    image = source.image
    if len(source.layers) == 1 or source.has_channel_layers:
        described = image_of(source.layers)
        if tuple(described.data.shape) == tuple(image.data.shape):
            return described
    return stored_image(image.data, image.axes, image.calibration.spacing, optics=image.optics)
