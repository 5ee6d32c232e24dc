"""This module defines `run_recipe`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from ..core.checks import as_array
from ..core.result import Iterate, Result
from ..engine.batches.file_run import FileRun
from ..engine.batches.request import Request, run_in_memory
from ..engine.recipes.inputs import RecipeInput, array_options, flow_input, open_input
from ..engine.recipes.recipe import Recipe, parse_recipe, read_recipe
from ..engine.recipes.steps import by_step, linked, on_channels
from ..io.flow.field import FlowField
from ..io.stored import StoredImage, stored_image
from .call import announce


def run_recipe(
    recipe: Mapping[str, Any] | str | os.PathLike[str],
    data: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    dtype: Literal["float32", "uint16"] = "float32",
    options: Mapping[str, Any] | None = None,
    axes: str | None = None,
    channels: Sequence[int] | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Apply a recipe to an array or a file, in memory or streaming to disk, here or on a cluster.

    Parameters
    ----------
    recipe
        A `Result.recipe`, or the path of a saved recipe or of a result file.
    data
        An array, a path, or what `read_image` or `read_flow` returns. A file supplies the settings that the recipe
        leaves out.
    output
        A name ending in .ome.zarr or .ome.tif. The result streams there, so it may be larger than memory. After an
        interruption, the same call goes on from the finished pieces. A flow field may also go to .vti or .txt.
    overwrite
        Solve again and replace an `output` that exists. Without it, one that is already done is returned.
    dtype
        How `output` stores its values. "uint16" halves the file, with one recorded scale that reading undoes.
    options
        Settings and array inputs that take the place of the recipe's, such as ``{"strength": 2}``. An array input may
        be a path. In a recipe of several steps, a name that two of them take is written "deconvolve.strength".
    axes
        Such as "TZYX". By default those that the file records, else the recipe's.
    channels
        Which channels along C to work on, counted from 0, in place of the recipe's choice. The others are passed
        through unchanged if the result is the same kind of image, and otherwise left out.
    memory
        A budget such as "8GB". By default ``SPARSE_RECON_MEMORY``, else most of what is free.
    scheduler
        The address of a dask cluster. An active ``distributed.Client`` is used without it.
    device
        Where to solve: "auto", "cpu", "cuda" (every NVIDIA or AMD GPU), "cuda:1", "mps" (Apple's) or "torch-cpu".
    callback
        Receives each `Iterate`; from a cluster, only the last of each piece.

    Returns
    -------
    Result
        With an `output`, its arrays are read from that file, lazily unless they are a single plane.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_sparse_recon as sr
    >>> stack = np.random.default_rng(0).poisson(1000, (3, 64, 64))
    >>> tuned = sr.retrieve_phase(stack, z=[-2, 0, 2], wavelength=0.55, pixel_size=0.2, method="tie-tikhonov")
    >>> run_recipe(tuned.recipe, np.stack([stack, stack]), axes="TZYX").data.shape
    (2, 64, 64)
    """
    parsed = read_recipe(Path(recipe)) if isinstance(recipe, str | os.PathLike) else parse_recipe(recipe)
    parsed = linked(list(map(_changed, parsed.steps, by_step(parsed, list((options or {}).items())))))
    parsed, method = on_channels(parsed, channels), parsed.steps[0].method
    if isinstance(data, str | os.PathLike):
        source = open_input(method, Path(data).expanduser(), memory=memory)
    elif isinstance(data, StoredImage):
        source = RecipeInput(data)
    elif isinstance(data, FlowField):
        source = flow_input(data)
    else:
        source = RecipeInput(stored_image(as_array(data, "data", allow_complex=method.accepts_complex), None))
    request = Request(parsed, axes, None, memory, scheduler, overwrite, dtype, device)
    if output is None:
        if dtype != "float32":
            raise ValueError("dtype is for a file: give an output too.")
        return announce(run_in_memory(request, source, callback), depth=1)
    return announce(FileRun(request, source, Path(output).expanduser(), callback=callback).execute(), depth=1)


def _changed(step: Recipe, changes: Sequence[tuple[str, Any]]) -> Recipe:
    given = dict(changes)
    paths = [spec.name for spec in step.method.array_inputs if isinstance(given.get(spec.name), str | os.PathLike)]
    files = {name: Path(given.pop(name)).expanduser() for name in paths}
    arrays = array_options(step.method, {name: [file] for name, file in files.items()})
    return replace(step, options={**step.options, **arrays, **given}, files=(*step.files, *files.values()))
