"""A batch's small files as one task each: a worker opens the file, chooses its settings, solves and writes it."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from ..execution.briefs import Brief, Stamps, UnreachableError, briefing, can_brief, check_stamps, loaded, stamps_of
from ..execution.cluster import Cluster, Task
from ..execution.control import Control
from ..execution.dispatch import asked_device
from ..execution.failures import explain
from ..execution.worker import Worker
from ..planning.budget import asked_budget, least_pieces, memory_budget
from ..recipes.inputs import Input
from ..recipes.steps import linked, steps_left
from ..storage.disk_store import is_being_written
from .file_run import FileRun
from .items import Item
from .names import earlier_output
from .report import Report, report_on
from .request import Request

_PATIENCE_SECONDS, _POLL_SECONDS = 60, 0.2

Declined = Literal["too large", "several images", "a set of files", "out of reach"]
"""Why a worker leaves an input to the caller."""


def solve_whole_files(
    cluster: Cluster, request: Request, items: Sequence[Item], hear: Callable[[Item, float], None]
) -> Iterator[tuple[Item, Report | Declined]]:
    """How each input ended, or why it is left. `hear` is told the share that is done of one that takes a while."""
    arrays = [value for step in request.recipe.steps for value in step.options.values()]
    if not can_brief(arrays):
        yield from ((item, "out of reach") for item in items)
        return
    sets: set[Item] = set()
    steps = [replace(s, options={name: loaded(v) for name, v in s.options.items()}) for s in request.recipe.steps]
    memory, device = asked_budget(request.memory), asked_device(request.device)  # as this environment has them
    request = replace(request, recipe=linked(steps), scheduler=None, memory=memory, device=device)
    # A name that the same batch uses again, so that a killed one leaves nothing behind for good.
    path = items[0].output.with_name(f".{items[0].output.name}.{len(items)}.partial")
    with briefing(path, request, ()) as brief:

        def task(number: int, item: Item) -> Task[Item]:
            left = len(items) - number
            # A whole file must neither outlast the rest of the batch nor leave workers idle that its pieces could use.
            most_pieces = left if left > cluster.slots else 1
            call = partial(_solve, brief, item.absolute(), stamps_of((item.source, *item.later)), most_pieces)
            return Task(item, call, partial(hear, item))

        cluster.wait_for_a_worker()
        for done in cluster.stream(
            f"{request.recipe.method.name}_file", map(task, range(len(items)), items), len(items)
        ):
            if isinstance(done.error, UnreachableError):
                yield done.label, "out of reach"
            elif done.error:
                yield done.label, Report(done.label, "failed", explain(done.error))
            elif done.value == "a set of files":
                sets.add(done.label)
            else:
                yield done.label, replace(done.value, item=done.label) if isinstance(done.value, Report) else done.value
    # In order, because a set's result is named after its first file.
    yield from ((item, "a set of files") for item in items if item in sets)


def _solve(brief: Brief[Request], item: Item, stamps: Stamps, most_pieces: int, worker: Worker) -> Report | Declined:
    request = brief.open()
    check_stamps(stamps)
    source = request.open(item)
    if item.source.is_file() and not item.later and len(source.image.files) > 1:
        return "a set of files"
    if source.images_in_file > 1:
        return "several images"
    budget = memory_budget(min(filter(None, (asked_budget(request.memory), worker.piece_memory)), default=None))
    if _pieces(request, source, budget) > most_pieces:
        return "too large"
    _wait_for_earlier_attempt(request, item.output, worker)
    control = _Reporting(worker)
    control.running = FileRun(replace(request, memory=budget), source, item.output, control)
    return report_on(item, control.running)


def _wait_for_earlier_attempt(request: Request, output: Path, worker: Worker) -> None:
    """A worker that retires, or whose task was cancelled, holds the file for a moment after dask has given it up."""
    outputs = [output, *(earlier_output(output, request.recipe, step) for step in range(len(request.recipe.steps) - 1))]
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while any(map(is_being_written, outputs)) and time.monotonic() < deadline:
        worker.checkpoint()
        time.sleep(_POLL_SECONDS)


def _pieces(request: Request, source: Input, budget: int) -> int:
    """Of the first step, at the least."""
    steps, source = steps_left(request.recipe, source)
    return least_pieces(request.up_to(steps[0]).job(source)[0], budget)


class _Reporting(Control):
    """At a run's checkpoints, ends it if its task was cancelled, and otherwise tells the caller how far it is."""

    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker
        self.running: FileRun | None = None

    def checkpoint(self) -> None:
        self._worker.checkpoint()
        self._worker.report(lambda: self.running.fraction if self.running else 0.0)
