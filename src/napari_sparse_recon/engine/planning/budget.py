"""This module decides how much memory a job may use, and how to cut it so that it does."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import psutil
from dask.utils import format_bytes, parse_bytes

from ...core.method import Output, Plan
from ...machine import memory_limit
from .job import Job
from .pieces import Spans, choose_tile, frame_shape, output_spans, sample_windows, tile_window, whole_region

VARIABLE = "SPARSE_RECON_MEMORY"
# Less than this is a number of gigabytes that has lost its unit.
_LEAST = 1025
# Python, the libraries and the compiled kernels take about this much of a budget before any array does.
_PROGRAM = 300 * 10**6
# Other programs grow too, while a limit is ours alone and needs a margin only for the error of our estimates.
_SHARE_OF_FREE, _SHARE_OF_LIMIT = 0.7, 0.9


class ResultTooLargeError(ValueError):
    """The job would fit if its result went to a file."""


@dataclass(frozen=True)
class MemoryLimits:
    """These limits say how many bytes a job may use, on this machine and on a cluster's workers."""

    budget: int
    held: int
    """These are the bytes of results that stay in memory."""
    workers: int | None = None
    """These are the bytes that a piece may take on the smallest worker of a cluster."""

    @property
    def free(self) -> int:
        return _for_arrays(self.budget) - self.held


@dataclass(frozen=True)
class Tiling:
    """A tiling gives the size of the tiles and of their overlap, and how many pieces may be in hand at once."""

    tile: Mapping[str, int]
    halo: Mapping[str, int]
    solved_at_once: int
    relayed_at_once: int
    """This says how many pieces this machine has the memory to solve, or to have out on a cluster."""


def memory_budget(memory: int | str | None = None) -> int:
    """Return the budget in bytes: what was asked for, else most of what is free.

    Neither exceeds a container's or a job's limit.
    """
    allowed = memory_limit()
    if (asked := asked_budget(memory)) is not None:
        return min(asked, int(_SHARE_OF_LIMIT * allowed.total)) if allowed else asked
    free = psutil.virtual_memory().available
    return max(_LEAST, int(_SHARE_OF_FREE * (min(free, allowed.free) if allowed else free)))


def asked_budget(memory: int | str | None) -> int | None:
    """Return the bytes that `memory` (such as "1.5GB") asks for, else those that the environment does, else None."""
    if memory is None:
        if not os.environ.get(VARIABLE):
            return None
        memory = os.environ[VARIABLE]
    try:
        budget = parse_bytes(memory) if re.search("[0-9]", str(memory)) else 0  # it would take "GB" for 1 GB
    except (ValueError, OverflowError):
        budget = 0
    if budget < _LEAST:
        raise ValueError(f"memory must be a size such as '8GB', not {memory!r}.")
    return budget


def _for_arrays(budget: int) -> int:
    """Return the part of a budget that is left for arrays.

    A budget too small to hold the program itself is taken to be for the arrays alone.
    """
    return max(min(budget, _PROGRAM), budget - _PROGRAM)


def output_bytes(outputs: Mapping[str, Output]) -> int:
    return sum(math.prod(output.shape) * np.dtype(output.dtype).itemsize for output in outputs.values())


def piece_bytes(job: Job, window: Spans, plan: Plan | None) -> int:
    return job.method.memory(frame_shape(job, window), job.settled, plan) + _carried_bytes(job, window)


def _carried_bytes(job: Job, window: Spans) -> int:
    """Return the bytes of the frame and the arrays that lie over it, as read and as float32, and a copy of its
    outputs.
    """
    one_frame = {**window, **dict.fromkeys(job.outer_axes, range(1))}
    outputs = sum(4 * math.prod(map(len, output_spans(job, name, one_frame).values())) for name in job.outputs)
    aligned = sum(
        math.prod(len(one_frame[axis]) for axis in axes) * (job.arrays[name].dtype.itemsize + 4)
        for name, axes in job.layout.aligned.items()
        if name in job.arrays
    )
    return math.prod(frame_shape(job, window)) * (job.data.dtype.itemsize + 4) + aligned + outputs


def planning_bytes(job: Job) -> int:
    """Return the most bytes that planning takes, which is no more than solving the frame that it looks at."""
    return piece_bytes(job, sample_windows(job)[0], None)


def least_pieces(job: Job, budget: int) -> int:
    """Return the least number of pieces, before there is a plan, and so without any overlap."""
    tiles = math.ceil(piece_bytes(job, whole_region(job), None) / _for_arrays(budget))
    return tiles * math.prod(job.sizes[axis] for axis in job.outer_axes)


def check_fits(job: Job, region: Spans, limits: MemoryLimits) -> None:
    """Refuse, before anything is read, a job that no cutting can fit."""
    needed = 0 if job.layout.is_local else piece_bytes(job, region, None)
    if needed > _for_arrays(limits.budget):
        raise _too_large(job, needed + limits.held, limits.budget)
    if needed >= limits.free:
        raise ResultTooLargeError(
            f"The result needs {format_bytes(limits.held)}, too much for the memory budget of "
            f"{format_bytes(limits.budget)}: send it to a file instead, with Batch, the command line or "
            "run_recipe(output=...)."
        )


def choose_tiling(
    job: Job, region: Spans, plans: Sequence[Plan], limits: MemoryLimits, tile: Mapping[str, int] | None = None
) -> Tiling:
    """Choose whole frames if one fits, and otherwise the largest tiles that do. A resumed run must keep its `tile`."""
    halos = [plan.halo or {} for plan in plans]
    halo = {axis: max(entry[axis] for entry in halos) for axis in halos[0] if all(axis in entry for entry in halos)}

    def needed(window: Spans) -> int:
        return max(piece_bytes(job, window, plan) for plan in plans)

    tightest = MemoryLimits(limits.workers, 0) if limits.workers and limits.workers < limits.free else limits
    tile = tile or choose_tile(job, region, halo, lambda window: needed(window) <= tightest.free)
    if tile is None:
        raise _too_large(job, needed(region) + tightest.held, tightest.budget)
    window = tile_window(job, region, tile, halo)
    if needed(window) > tightest.free:
        raise ValueError(
            f"The unfinished run has pieces that need {format_bytes(needed(window))}, too much for the memory budget "
            f"of {format_bytes(tightest.budget)}: raise the budget, or overwrite it to start afresh."
        )
    # A piece that is out is also held in its serialised form.
    return Tiling(tile, halo, limits.free // needed(window), max(1, limits.free // (2 * _carried_bytes(job, window))))


def _too_large(job: Job, needed: int, budget: int) -> ValueError:
    needed += budget - _for_arrays(budget)
    reason = "even its smallest tiles do not fit" if job.layout.is_local else "it cannot be tiled"
    return ValueError(
        f"{job.method.title} needs about {format_bytes(needed)} for this input, over the memory budget of "
        f"{format_bytes(budget)}, and {reason}: crop the input or raise the budget."
    )
