"""The one way that work runs, for widgets, functions and the command line alike."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...core.method import Output, Plan, Step
from ...core.result import Iterate, Result
from ...numerics.parallel import CORES, working
from ..planning.budget import Tiling, check_fits, choose_tiling, memory_budget, output_bytes
from ..planning.frames import read_frame, typical_frame
from ..planning.job import Job
from ..planning.pieces import Piece, Placement, Spans, cut, output_spans, place, whole_region
from ..recipes.recipe import recipe_of
from ..storage.store import MemoryStore, Outcome, Store
from ..tables.table import tabulate
from .blas import single_threaded_blas
from .cluster import Cluster, connect
from .concerns import gather
from .control import Control
from .progress import Progress, share_done
from .solve import Observer, snapshot, solve
from .threads import run_tasks

_PUBLISH_INTERVAL = 0.1
_NO_DATA = "No data were found, because every value is missing: check that the input was read correctly."


class Run:
    """One execution of a job. `execute` blocks; other threads may use `control`, `progress`, `focus` and `store`.

    Parameters
    ----------
    region
        The part of the input to solve, by axis. Axes along which the method is not local are solved whole.
    live
        Put iterates in the store about ten times a second, not only finished pieces. What is unsolved is NaN.
    after
        An earlier run of the same job at another strength, whose plans are reused and whose result is the start.
    scheduler
        The address of a dask cluster. Without one, an active `distributed.Client` is used, except for a `region`.
        On a cluster, the store and the callback get each piece's last iterate only, and Pause lets pieces finish.
    """

    def __init__(
        self,
        job: Job,
        *,
        region: Spans | None = None,
        store: Store | None = None,
        memory: int | str | None = None,
        callback: Callable[[Iterate], object] | None = None,
        live: bool = False,
        after: "Run | None" = None,
        scheduler: str | None = None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function that takes an Iterate, not {callback!r}.")
        self.job, self.store = job, store or MemoryStore(math.nan if live else 0.0)
        self.control, self.progress = Control(), Progress()
        self.focus: Mapping[str, int] = {}
        """The pieces at this point are solved first."""
        self.plans: dict[int, Plan] = dict(after.plans) if after else {}
        self.region = {**whole_region(job), **(region or {})}
        if not job.method.is_local(job.settings):
            self.region |= {axis: range(job.sizes[axis]) for axis in job.layout.frame}
        self._callback, self._live, self._budget = callback, live, memory_budget(memory)
        self._earlier = dict(after.store.arrays) if after and after.progress.version and after._asked == region else {}
        self._asked: Spans | None = region
        self._scheduler = scheduler
        self._lock = threading.Lock()
        self._waiting: dict[int, Piece] = {}
        self._outcomes: dict[int, Outcome] = {}
        self._positions: list[Mapping[str, int]] = []
        check_fits(job, self.region, self._held_bytes(), self._budget)

    @property
    def outputs(self) -> dict[str, Output]:
        """The job's outputs, cut down to the region."""
        return self._outputs_of(self.region)

    def execute(self) -> Result:
        """Solve every piece. Raises `Stopped` if `control` stops it."""
        with single_threaded_blas(), connect(self._scheduler, or_active=self._asked is None) as cluster:
            self._solve_all(cluster)
        sizes = {axis: len(self.region[axis]) for axis in self.job.axes}
        return self.job.method.conclude(self._result(), sizes, self.job.settings)

    def prepare(self) -> list[Plan]:
        """Choose the automatic settings of each channel, unless that has been done."""
        job = self.job
        channels = self.region[job.channel_axis] if job.channel_axis else range(1)
        strength = job.settings.model_dump(include={"strength"})
        for channel in channels:
            with single_threaded_blas(), working(CORES, self.control.checkpoint):
                plan = self.plans.get(channel) or self._plan(channel)
            self.plans[channel] = replace(plan, settings=plan.settings.model_copy(update=strength))
        self.plans = {channel: self.plans[channel] for channel in channels}
        for axis in job.layout.frame:
            if any(axis not in (plan.halo or {}) for plan in self.plans.values()):
                self.region[axis] = range(job.sizes[axis])
        self.progress.notes = job.layout.notes + tuple(
            f"channel {channel}: {note}" if job.channel_count > 1 else note
            for channel, plan in self.plans.items()
            for note in plan.notes
        )
        self.progress.warnings = gather(
            (
                ({job.channel_axis or "C": channel}, warning)
                for channel, plan in self.plans.items()
                for warning in plan.warnings
            ),
            job.channel_count,
        )
        return list(self.plans.values())

    def _plan(self, channel: int) -> Plan:
        frame = typical_frame(self.job, channel)
        is_missing = bool(np.isnan(frame.data).all())
        plan = self.job.method.prepare(frame, self.job.settled)
        return replace(plan, warnings=(_NO_DATA,)) if is_missing else plan

    def _solve_all(self, cluster: Cluster | None) -> None:
        plans = self.prepare()
        tiling = choose_tiling(
            self.job, self.region, plans, self._held_bytes(), self._budget, tile=self.store.tile, cluster=cluster
        )
        pieces = list(cut(self.job, self.region, tiling.tile, tiling.halo))
        self._positions = [piece.position for piece in pieces]
        self._outcomes = dict(self.store.open(self.outputs, self._chunks(tiling), tiling.tile))
        self._waiting = {index: piece for index, piece in enumerate(pieces) if index not in self._outcomes}
        self.progress.finished, self.progress.pieces = len(self._outcomes), len(pieces)
        lanes = max(1, min(tiling.lanes, len(self._waiting)))
        threads = max(1, (cluster.slots if cluster else CORES) // lanes)
        run_tasks(lambda: self._solve_next(threads, cluster), len(self._waiting), lanes, self.control)

    def _held_bytes(self) -> int:
        return output_bytes(self.outputs) if self.store.in_memory else 0

    def _outputs_of(self, region: Spans) -> dict[str, Output]:
        return {
            name: replace(output, shape=tuple(map(len, output_spans(self.job, name, region).values())))
            for name, output in self.job.outputs.items()
        }

    def _chunks(self, tiling: Tiling) -> dict[str, tuple[int, ...]]:
        first = {axis: range(tiling.tile.get(axis, 1)) for axis in self.job.axes}
        return {name: output.shape for name, output in self._outputs_of(first).items()}

    def _take_next(self) -> tuple[int, Piece]:
        with self._lock:
            in_view = (
                (index for index, piece in self._waiting.items() if piece.contains(self.focus)) if self.focus else ()
            )
            index = next(iter(in_view), next(iter(self._waiting)))
            return index, self._waiting.pop(index)

    def _solve_next(self, threads: int, cluster: Cluster | None) -> None:
        self.control.checkpoint()
        index, piece = self._take_next()
        placements = {name: place(self.job, name, piece, self.region) for name in self.job.outputs}
        with working(threads, self.control.checkpoint):
            frame = read_frame(self.job, piece)
            if self._earlier and not np.isnan(start := placements["data"].restore(self._earlier["data"])).any():
                frame = replace(frame, start=start)
            plan = self.plans[frame.channel]
            if cluster:
                listener = partial(self._record_progress, index, plan)
                blocks, outcome = cluster.solve(self.job.method, frame, plan, placements, threads, listener)
                if self._callback:
                    change, data = (0.0, *outcome.changes)[-1], blocks["data"].copy()
                    self._callback(Iterate(len(outcome.changes), change, data, dict(piece.position), None))
            else:
                observe = self._observer(index, piece, plan, placements)
                blocks, outcome = solve(self.job.method, frame, plan, placements, observe)
        self._record_progress(index, plan, outcome.changes)
        self.store.write(index, blocks, placements, outcome)
        with self._lock:
            self._outcomes[index] = outcome
            self.progress.active.pop(index, None)
            self.progress.finished += 1
            self.progress.version += 1

    def _record_progress(self, index: int, plan: Plan, changes: Sequence[float]) -> None:
        with self._lock:
            if index not in self._outcomes:  # a worker's report may arrive after its result
                self.progress.active[index] = share_done(changes, plan.settings.max_iter, plan.settings.tol)
                if index == next(iter(self.progress.active)):
                    self.progress.changes = changes

    def _observer(self, index: int, piece: Piece, plan: Plan, placements: Mapping[str, Placement]) -> Observer:
        """Relays the steps of one piece to the progress record, the callback and the live store."""
        next_publication = 0.0

        def observe(step: Step, changes: Sequence[float]) -> None:
            nonlocal next_publication
            self._record_progress(index, plan, changes)
            if self._callback:
                data = snapshot(step, {"data": placements["data"]}, len(changes))["data"]
                self._callback(Iterate(len(changes), step.change, data, dict(piece.position), step.objective))
            if self._live and (started := time.monotonic()) >= next_publication:
                self.store.write(index, snapshot(step, placements, len(changes)), placements, None)
                with self._lock:
                    self.progress.version += 1
                # Where building an iterate is slow, show fewer, so that it takes at most a fifth of the time.
                next_publication = started + max(_PUBLISH_INTERVAL, 5 * (time.monotonic() - started))

        return observe

    def _result(self) -> Result:
        outcomes = [outcome for _, outcome in sorted(self._outcomes.items())]
        longest = max(outcomes, key=lambda outcome: len(outcome.changes))
        extras = dict(self.store.arrays)
        for channel, plan in self.plans.items():
            suffix = f"_{channel}" if self.job.channel_count > 1 else ""
            extras |= {name + suffix: array for name, array in plan.extras.items()}
        if self.job.has_table:
            with working(CORES, self.control.checkpoint):
                extras["table"] = tabulate(self.job, self.region, extras["data"])
        return Result(
            data=extras.pop("data"),
            axes=self.job.outputs["data"].axes,
            extras=extras,
            iterations=len(longest.changes),
            converged=all(outcome.converged for outcome in outcomes),
            history=[{"iteration": number, "change": change} for number, change in enumerate(longest.changes, 1)],
            recipe=self.recipe(),
            notes=self.progress.notes + self._gathered(lambda outcome: outcome.notes),
            warnings=self.progress.warnings + self._gathered(lambda outcome: outcome.warnings),
        )

    def _gathered(self, remarks: Callable[[Outcome], Sequence[str]]) -> tuple[str, ...]:
        found = (
            (self._positions[index], remark)
            for index, outcome in sorted(self._outcomes.items())
            for remark in remarks(outcome)
        )
        return gather(found, math.prod(len(self.region[axis]) for axis in self.job.outer_axes))

    def recipe(self) -> dict[str, Any]:
        return recipe_of(self.job, [plan.settings for plan in self.plans.values()])
