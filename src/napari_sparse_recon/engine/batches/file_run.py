"""This module applies a recipe to one input, writes the result to a file, and tells how that went."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from ...core.messages import Remark, as_remark
from ...core.result import Iterate, Result, limit_notes
from ...io.atomic import check_vacant
from ...io.flow.export import exported_paths, names_an_export
from ...io.images import read_image
from ...io.stored import StoredImage
from ...io.text import write_records
from ...io.wells import position_title
from ...report.record import State
from ..execution.control import Control
from ..execution.run import Run
from ..execution.solve import explain
from ..planning.job import Job
from ..recipes.inputs import InputRemarks, RecipeInput, is_flow
from ..recipes.label_files import with_label_file
from ..storage.assembly import is_intact
from ..storage.disk_store import DiskStore, Origin, tidy, unfinished_record
from ..storage.result_file import as_image, check_exportable, export_flow, finished_origin, result_in
from ..tables import labels_per_frame, table_to_write, with_position_names, without_tables
from .items import Item, ProtectedPaths, earlier_output, table_beside
from .request import Request
from .review import linked_to_scan


class FileRun:
    """This class applies a request to one input and writes the result.

    `execute` blocks; other threads may watch `fraction` and `stage`.

    The results of a recipe's earlier steps are files beside the output, so each step resumes as a run of its own does.
    """

    def __init__(
        self,
        request: Request,
        source: RecipeInput,
        output: Path,
        control: Control | None = None,
        callback: Callable[[Iterate], object] | None = None,
    ) -> None:
        self.was_done = False
        """The output was already there, whole, from the same recipe, input and release."""
        source = with_label_file(request.recipe, source)
        self._request, self._source, self._output = request, source, output
        self._control, self._callback = control, callback
        self._protected = ProtectedPaths([*source.paths, *request.recipe.paths])
        self._running: tuple[int, Run] | None = None
        """This is the number of steps that came before, and the run of this one."""

    @property
    def fraction(self) -> float:
        if not (running := self._running):
            return 0.0
        return (running[0] + running[1].progress.fraction) / len(self._request.recipe.steps)

    @property
    def stage(self) -> str:
        return running[1].progress.stage if (running := self._running) else ""

    @property
    def position_names(self) -> tuple[str, ...]:
        return self._source.image.position_names

    def execute(self) -> Result:
        """Solve and write whatever is not done yet, and return the result, with its arrays left in the file."""
        request, output = self._request, self._output
        ProtectedPaths(self._source.paths).check_apart(output)
        if names_an_export(output) and is_flow(request.recipe.method):
            if request.dtype != "float32":
                raise ValueError(f"{output.suffix} files hold no 16-bit values: name a .ome.tif or a .ome.zarr.")
            return self._export(request.last_input(self._source, self._run_earlier_step))
        if not self._is_done(request, output):  # if it is, nobody misses the earlier steps' files
            self._check_free(output)
            self._write(request, request.last_input(self._source, self._run_earlier_step), output)
        return result_in(output)

    @cached_property
    def _fingerprint(self) -> str:
        return self._source.fingerprint()

    def _check_free(self, path: Path, *, is_ours: bool = False) -> None:
        for protected in (self._protected, self._request.protected):
            protected.check_apart(path)
        check_vacant(path, overwrite=self._request.overwrite or is_ours)

    def _run_earlier_step(self, request: Request, source: RecipeInput) -> StoredImage:
        output = earlier_output(self._output, self._request.recipe, len(request.recipe.steps) - 1)
        if not self._is_done(request, output):
            self._check_free(output)
            self._write(request, source, output)
        return read_image(output)

    def _write(self, request: Request, source: RecipeInput, output: Path) -> None:
        job, remarks = request.job(source)
        if job.has_table:
            self._check_free(table_beside(output), is_ours=bool(unfinished_record(output)))
        origin = Origin(request.fingerprint, self._fingerprint)
        store = DiskStore(
            output, overwrite=request.overwrite, dtype=request.dtype, in_place=not job.passes_other_channels
        )
        linked = partial(linked_to_scan, files=source.image.files, series=source.series, folder=output.parent)
        run = self._start(request, job, store)
        write_result(run, store, origin, source.image, remarks, self._source.fingerprint, linked)

    def _export(self, source: RecipeInput) -> Result:
        """Solve a flow field and export it.

        Formats for other programs hold no recipe, so the result is made in memory and cannot be resumed.
        """
        request, output = self._request, self._output
        job, remarks = request.job(source)
        check_exportable(job)
        table = [table_beside(output)] if job.has_table else []
        for path in (*exported_paths(output, job.sizes.get("T")), *table):
            self._check_free(path)
        result = self._start(request, job).execute()
        export_flow(output, job, result, source, overwrite=request.overwrite)
        for path in table:
            write_records(path, result.extras["table"], overwrite=request.overwrite)
        return remarks.added_to(result)

    def _start(self, request: Request, job: Job, store: DiskStore | None = None) -> Run:
        run = Run(
            job,
            store=store,
            memory=request.memory,
            scheduler=request.scheduler,
            device=request.device,
            callback=self._callback,
        )
        run.control.parent, self._running = self._control, (len(request.recipe.steps) - 1, run)
        return run

    def _is_done(self, request: Request, output: Path) -> bool:
        if request.overwrite or not (earlier := finished_origin(output)):
            return False
        origin, image = Origin(request.fingerprint, self._fingerprint), read_image(output)
        if changed := origin.changes_from(earlier) or ["release"] * ("checksum" not in image.run):
            raise FileExistsError(f"{output} already exists, from another {changed[0]}: overwrite it to start afresh.")
        if not is_intact(image):  # it is not replaced unasked, since someone may have corrected its labels
            raise FileExistsError(f"{output} was damaged or edited after it was written: overwrite it to start afresh.")
        tidy(output, origin)
        self.was_done = output == self._output
        return True


def write_result(
    run: Run,
    store: DiskStore,
    origin: Origin,
    source: StoredImage,
    remarks: InputRemarks,
    fingerprint: Callable[[], str],
    completed: Callable[[StoredImage], StoredImage] = lambda image: image,
) -> Result:
    """Execute a run whose store is `store`, and publish its file and its table.

    `fingerprint` gives that of the input as it is now. `completed` adds to the image what the run did not make.
    """
    job, output = run.job, store.output
    check_vacant(output, overwrite=store.overwrite)
    if job.has_table:
        # The table is written just before the image, so an unfinished run may have left it.
        check_vacant(table_beside(output), overwrite=store.overwrite or bool(unfinished_record(output)))
    with store.claimed(run.outputs, origin), run.connected():
        result = remarks.added_to(run.execute())
        image = as_image(job, without_tables(result), source, origin)
        if job.has_table and (counts := labels_per_frame(job, table_to_write(result))):
            image = replace(image, run={**image.run, "labels_per_frame": counts})
        run.assemble(completed(image))
        if fingerprint() != origin.input:
            store.clear()  # any piece may have been read after the change
            raise OSError(f"{output} was not written, because the input changed during the run: run it again.")
        if job.has_table:
            table = with_position_names(table_to_write(result), source.with_axes(job.axes).position_names)
            write_records(table_beside(output), table, overwrite=True)
        store.publish()
        run.progress.version += 1
    return result


@dataclass(frozen=True)
class Ending:
    """An ending tells how one input of a batch ended."""

    item: Item
    state: State
    message: str = ""
    """This says why it failed, or what was estimated and assumed."""
    warnings: tuple[Remark, ...] = ()
    position_names: tuple[str, ...] = ()

    @property
    def warning_texts(self) -> list[str]:
        """Return the warnings, with the names of the wells or the positions in which they hold."""
        return _naming_positions(self.warnings, self.position_names)


def _naming_positions(remarks: Sequence[str], position_names: Sequence[str]) -> list[str]:
    names = {"P": [position_title(name) for name in position_names]}
    return [as_remark(remark).worded({}, names) for remark in remarks]


def ending_of(item: Item, running: FileRun) -> Ending:
    """Execute an input's run and tell how it ended. Only a lost cluster, which would fail every input, is raised."""
    try:
        result = running.execute()
    except ConnectionError:
        raise
    except Exception as error:
        return Ending(item, "failed", explain(error))
    state: State = "already done" if running.was_done else "done"
    notes = _naming_positions(result.notes + limit_notes(result.converged, result.iterations), running.position_names)
    return Ending(item, state, "; ".join(notes), result.warnings, running.position_names)
