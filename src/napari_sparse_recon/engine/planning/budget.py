"""How much memory a job may use, and how to cut it so that it does."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from dask.utils import format_bytes, parse_bytes

from ...core.method import Output, Plan
from ...numerics.parallel import CORES
from .job import Job
from .pieces import Spans, choose_tile, frame_shape, output_spans, tile_window

VARIABLE = "SPARSE_RECON_MEMORY"
# Less than this is a number of gigabytes that has lost its unit.
_LEAST = 1025
# Python, the libraries and the compiled kernels take about this much of a budget before any array does.
_PROGRAM = 300 * 10**6


@dataclass(frozen=True)
class Tiling:
    tile: Mapping[str, int]
    halo: Mapping[str, int]
    lanes: int
    """How many pieces may be solved at once."""


def memory_budget(memory: int | str | None = None) -> int:
    """Bytes: `memory` (such as "1.5GB"), else the environment's, else most of what is free."""
    if memory is None:
        if not os.environ.get(VARIABLE):
            return int(0.7 * psutil.virtual_memory().available)
        memory = os.environ[VARIABLE]
    try:
        budget = parse_bytes(memory) if re.search("[0-9]", str(memory)) else 0  # it would take "GB" for 1 GB
    except (ValueError, OverflowError):
        budget = 0
    if budget < _LEAST:
        raise ValueError(f"memory must be a size such as '8GB', not {memory!r}.")
    return budget


def _for_arrays(budget: int) -> int:
    """A budget too small to hold the program itself is taken to be for the arrays alone."""
    return max(min(budget, _PROGRAM), budget - _PROGRAM)


def output_bytes(outputs: Mapping[str, Output]) -> int:
    return sum(math.prod(output.shape) * np.dtype(output.dtype).itemsize for output in outputs.values())


def piece_bytes(job: Job, window: Spans, plan: Plan | None) -> int:
    return job.method.memory(frame_shape(job, window), job.settled, plan) + _carried_bytes(job, window)


def _carried_bytes(job: Job, window: Spans) -> int:
    """The frame and the arrays that lie over it, as read and as float32, and a copy of its outputs."""
    one_frame = {**dict.fromkeys(job.outer_axes, range(1)), **window}
    outputs = sum(4 * math.prod(map(len, output_spans(job, name, one_frame).values())) for name in job.outputs)
    aligned = sum(
        math.prod(len(one_frame[axis]) for axis in axes) * (job.arrays[name].dtype.itemsize + 4)
        for name, axes in job.layout.aligned.items()
        if name in job.arrays
    )
    return math.prod(frame_shape(job, window)) * (job.data.dtype.itemsize + 4) + aligned + outputs


def check_fits(job: Job, region: Spans, held: int, budget: int) -> None:
    """Refuse, before anything is read, a job that no cutting can fit. `held` is the size of results kept in memory."""
    if held >= _for_arrays(budget):
        raise ValueError(
            f"The result needs {format_bytes(held)}, over the memory budget of {format_bytes(budget)}: "
            "send it to a file instead, with Batch, the command line or run_recipe(output=...)."
        )
    if not job.method.is_local(job.settings) and (needed := piece_bytes(job, region, None) + held) > _for_arrays(
        budget
    ):
        raise _too_large(job, needed, budget)


def choose_tiling(
    job: Job,
    region: Spans,
    plans: Sequence[Plan],
    held: int,
    budget: int,
    *,
    tile: Mapping[str, int] | None = None,
    cluster: Any = None,
) -> Tiling:
    """Whole frames if one fits, and otherwise the largest tiles that do. A resumed run must keep its `tile`."""
    halos = [plan.halo or {} for plan in plans]
    halo = {axis: max(entry[axis] for entry in halos) for axis in halos[0] if all(axis in entry for entry in halos)}

    def needed(window: Spans) -> int:
        return max(piece_bytes(job, window, plan) for plan in plans)

    free = room = _for_arrays(budget) - held
    if cluster and cluster.piece_memory and cluster.piece_memory < free:
        room, held, budget = _for_arrays(cluster.piece_memory), 0, cluster.piece_memory
    tile = tile or choose_tile(job, region, halo, lambda window: needed(window) <= room)
    if tile is None:
        raise _too_large(job, needed(region) + held, budget)
    window = tile_window(job, region, tile, halo)
    if needed(window) > room:
        raise ValueError(
            f"The unfinished run has pieces that need {format_bytes(needed(window))}, too much for the memory budget "
            f"of {format_bytes(budget)}: raise the budget, or overwrite it to start afresh."
        )
    if cluster:  # a piece that is out is also held in its serialised form
        return Tiling(tile, halo, max(1, min(cluster.lanes, free // (2 * _carried_bytes(job, window)))))
    return Tiling(tile, halo, min(CORES, free // needed(window)))


def _too_large(job: Job, needed: int, budget: int) -> ValueError:
    needed += budget - _for_arrays(budget)
    reason = "even its smallest tiles do not fit" if job.method.is_local(job.settings) else "it cannot be tiled"
    return ValueError(
        f"{job.method.title} needs about {format_bytes(needed)} for this input, over the memory budget of "
        f"{format_bytes(budget)}, and {reason}: crop the input or raise the budget."
    )
