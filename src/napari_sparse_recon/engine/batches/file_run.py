"""A recipe applied to one input, with the result going to a file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ...core.result import Iterate, Result
from ...io.atomic import check_vacant
from ...io.flow.export import exported_paths, names_an_export
from ...io.stored import StoredImage
from ...io.table import write_records
from ..execution.control import Control
from ..execution.run import Run
from ..planning.job import Job
from ..recipes.fingerprint import of_options
from ..recipes.inputs import Input, is_flow, job_for
from ..recipes.recipe import Recipe
from ..storage.disk_store import DiskStore, Origin, unfinished_record
from ..storage.flow_export import check_exportable, export_flow
from ..storage.result_file import as_image, finished_origin, result_in


@dataclass(frozen=True, eq=False)
class Request:
    """What is the same for every input of a batch."""

    recipe: Recipe
    axes: str | None = None
    series: int | None = None
    memory: int | str | None = None
    scheduler: str | None = None
    overwrite: bool = False

    @cached_property
    def fingerprint(self) -> str:
        """Of everything but the input that shapes a result."""
        recipe = self.recipe
        return of_options(
            {"function": recipe.method.name, "axes": [self.axes, recipe.axes], "series": self.series}
            | {**recipe.fallbacks, **recipe.options}
        )


class FileRun:
    """`execute` blocks; other threads may watch `run` once it is there."""

    def __init__(
        self,
        request: Request,
        source: Input,
        output: Path,
        control: Control | None = None,
        callback: Callable[[Iterate], object] | None = None,
    ) -> None:
        self.run: Run | None = None
        self.was_done = False
        """The output was already there, from the same recipe and input."""
        self._request, self._source, self._output = request, source, output
        self._control, self._callback = control, callback

    def execute(self) -> Result:
        """The result, with its arrays left in the file."""
        request, image, output = self._request, self._source.image, self._output
        job, remarks = job_for(request.recipe, self._source, request.axes)
        _check_apart(output, image)
        if names_an_export(output) and is_flow(job.method):
            return remarks.added_to(self._export(job))
        origin = Origin(request.fingerprint, self._source.fingerprint())
        store = DiskStore(output, origin, overwrite=request.overwrite)
        if self._is_done(origin):
            self.was_done = True
            store.tidy()
            return result_in(output)
        check_vacant(output, overwrite=request.overwrite)
        table = _table_beside(output)
        if job.has_table:
            # The table is written just before the image, so an unfinished run may have left it.
            check_vacant(table, overwrite=request.overwrite or bool(unfinished_record(output)))
        run = Run(job, store=store, memory=request.memory, scheduler=request.scheduler, callback=self._callback)
        run.control.parent, self.run = self._control, run
        with store.claimed(run.outputs):
            result = run.execute()
            if job.has_table:
                write_records(table, result.extras.pop("table"), overwrite=True)
            store.finish(as_image(job, remarks.added_to(result), image.with_axes(job.axes), origin))
        return result_in(output)

    def _export(self, job: Job) -> Result:
        """Formats for other programs hold no recipe, so the result is made in memory and cannot be resumed."""
        request, output = self._request, self._output
        check_exportable(job)
        table = [_table_beside(output)] if job.has_table else []
        for path in (*exported_paths(output, job.sizes.get("T")), *table):
            check_vacant(path, overwrite=request.overwrite)
        run = Run(job, memory=request.memory, scheduler=request.scheduler, callback=self._callback)
        run.control.parent, self.run = self._control, run
        result = run.execute()
        export_flow(output, job, result, self._source, overwrite=request.overwrite)
        for path in table:
            write_records(path, result.extras["table"], overwrite=request.overwrite)
        return result

    def _is_done(self, origin: Origin) -> bool:
        """Even a run that may overwrite keeps what it would only repeat, or it could never be resumed."""
        earlier = finished_origin(self._output)
        changed = origin.changes_from(earlier)
        if self._request.overwrite or not earlier:
            return not changed
        if changed not in ([], ["release"]):
            raise FileExistsError(
                f"{self._output} already exists, from another {changed[0]}: overwrite it to start afresh."
            )
        return True


def _table_beside(output: Path) -> Path:
    return output.with_name(re.sub(r"(\.ome)?\.\w+$", ".csv", output.name, flags=re.IGNORECASE))


def _check_apart(output: Path, image: StoredImage) -> None:
    target = output.resolve()
    for file in image.files:
        if file.resolve().is_relative_to(target) or target.is_relative_to(file.resolve()):
            raise ValueError(f"The output {output} would overwrite the input: choose another name.")
