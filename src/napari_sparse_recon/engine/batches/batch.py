"""A recipe applied to many inputs, of which any may fail without stopping the rest."""

import logging
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ...io.atomic import writing
from ..execution.control import Control
from ..execution.solve import DivergedError
from ..planning.budget import memory_budget
from ..recipes.inputs import open_input
from ..storage.disk_store import unfinished_record
from ..storage.result_file import finished_origin
from .file_run import FileRun, Request
from .items import Item

State = Literal["done", "already done", "part of a set", "failed"]


@dataclass(frozen=True)
class Report:
    item: Item
    state: State
    message: str = ""
    """Why it failed, or what was estimated and assumed."""
    warnings: tuple[str, ...] = ()


class Batch:
    """`execute` blocks; other threads may use `control`, `reports`, `current` and `fraction`."""

    def __init__(self, request: Request, items: Sequence[Item]) -> None:
        self.request, self.items, self.control = request, items, Control()
        self.reports: list[Report] = []
        self._running: FileRun | None = None
        self._read: set[Path] = set()
        memory_budget(request.memory)
        request.recipe.check_values()

    @property
    def current(self) -> Item | None:
        count = len(self.reports)
        return self.items[count] if count < len(self.items) else None

    @property
    def fraction(self) -> float:
        count, running = len(self.reports), self._running
        return (count + (running.run.progress.fraction if running and running.run else 0)) / len(self.items)

    @property
    def failures(self) -> list[Report]:
        return [report for report in self.reports if report.state == "failed"]

    def summary(self) -> str:
        counts: Counter[str] = Counter(report.state for report in self.reports)
        counts["not finished"] = len(self.items) - len(self.reports)
        return ", ".join(f"{count} {state}" for state, count in counts.items() if count) + "."

    def summary_of_warnings(self) -> str:
        """Empty if there are none."""
        count = sum(bool(report.warnings) for report in self.reports)
        return f"{count} result{' has' if count == 1 else 's have'} warnings." if count else ""

    def execute(self) -> list[Report]:
        """Raises only for what would fail every input: an unwritable folder, a changed recipe or a lost cluster."""
        self._check_outputs()
        for item in self.items:
            self.control.checkpoint()
            try:
                report = self._process(item)
            except ConnectionError:
                raise
            except Exception as error:
                report = Report(item, "failed", explain(error))
            finally:
                self._running = None
            self.reports.append(report)
        return self.reports

    def _check_outputs(self) -> None:
        for folder in {item.output.parent for item in self.items}:
            with writing(folder):
                if folder.is_file():
                    raise NotADirectoryError(f"{folder} is a file, so results cannot be written into it.")
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
        if self.request.overwrite:
            return
        for item in self.items:
            self.control.checkpoint()
            earlier = finished_origin(item.output) or unfinished_record(item.output)
            if earlier.get("recipe", self.request.fingerprint) != self.request.fingerprint:
                raise ValueError(
                    f"{item.output} was begun with another recipe, so this batch cannot be resumed: choose another "
                    "output, or overwrite it to start afresh."
                )

    def _process(self, item: Item) -> Report:
        if item.source.resolve() in self._read:
            return Report(item, "part of a set")
        source = open_input(self.request.recipe.method, item.source, self.request.series, item.later)
        self._read |= {file.resolve() for file in source.image.files}
        self._running = running = FileRun(self.request, source, item.output, self.control)
        result = running.execute()
        limit = () if result.converged else (f"stopped at the limit of {result.iterations} iterations",)
        state: State = "already done" if running.was_done else "done"
        return Report(item, state, "; ".join(result.notes + limit), result.warnings)


def explain(error: Exception) -> str:
    """An error as the user reads it. One that we did not foresee is also logged with its traceback."""
    if isinstance(error, ValueError | OSError | DivergedError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory: crop the input or close other programs."
    logging.getLogger("napari_sparse_recon").error("Unexpected failure", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}"
