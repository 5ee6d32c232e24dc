"""`run_recipe`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.checks import as_array
from ..core.result import Iterate, Result
from ..engine.batches.file_run import FileRun, Request
from ..engine.execution.run import Run
from ..engine.recipes.inputs import Input, array_options, flow_input, job_for, open_input
from ..engine.recipes.recipe import parse_recipe
from ..engine.recipes.recipe_file import read_recipe
from ..io.flow.field import FlowField
from ..io.stored import StoredImage, stored_image
from .call import announce


def run_recipe(
    recipe: Mapping[str, Any] | str | os.PathLike[str],
    data: Any,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    options: Mapping[str, Any] | None = None,
    axes: str | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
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
        Replace an `output`, finished or not, that came from another recipe or input.
    options
        Settings and array inputs that take the place of the recipe's, such as ``{"strength": 2}``. An array input may
        be a path.
    axes
        Such as "TZYX". By default those that the file records, else the recipe's.
    memory
        A budget such as "8GB". By default ``SPARSE_RECON_MEMORY``, else most of what is free.
    scheduler
        The address of a dask cluster. An active ``distributed.Client`` is used without it.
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
    given = dict(options or {})
    paths = [spec.name for spec in parsed.method.array_inputs if isinstance(given.get(spec.name), str | os.PathLike)]
    arrays = array_options(parsed.method, {name: [Path(given.pop(name))] for name in paths})
    parsed = replace(parsed, options={**parsed.options, **arrays, **given})
    if isinstance(data, str | os.PathLike):
        source = open_input(parsed.method, Path(data).expanduser())
    elif isinstance(data, StoredImage):
        source = Input(data)
    elif isinstance(data, FlowField):
        source = flow_input(data)
    else:
        source = Input(stored_image(as_array(data, "data", allow_complex=parsed.method.accepts_complex), None))
    if output is not None:
        request = Request(parsed, axes, None, memory, scheduler, overwrite)
        return announce(FileRun(request, source, Path(output).expanduser(), callback=callback).execute(), depth=1)
    job, remarks = job_for(parsed, source, axes)
    result = Run(job, memory=memory, scheduler=scheduler, callback=callback).execute()
    return announce(remarks.added_to(result), depth=1)
