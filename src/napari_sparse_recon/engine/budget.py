"""How much memory a job may use, and how to cut it so that it does."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import psutil
from dask.utils import format_bytes, parse_bytes

from ..core.method import Output, Plan
from ..numerics.parallel import CORES
from .job import Job
from .pieces import Spans, choose_tile, frame_shape, output_spans

VARIABLE = "SPARSE_RECON_MEMORY"


@dataclass(frozen=True)
class Tiling:
    tile: Mapping[str, int]
    halo: Mapping[str, int]
    lanes: int
    """How many pieces may be solved at once."""


def memory_budget(memory: int | str | None = None) -> int:
    """Bytes: `memory` (such as "1.5GB"), else the environment's, else most of what is free."""
    memory = memory or os.environ.get(VARIABLE)
    if memory is None:
        return int(0.7 * psutil.virtual_memory().available)
    try:
        budget = parse_bytes(memory)
    except (ValueError, OverflowError):
        budget = 0
    if budget <= 0:
        raise ValueError(f"memory must be a size such as '8GB', not {memory!r}.")
    return budget


def output_bytes(outputs: Mapping[str, Output]) -> int:
    return sum(math.prod(output.shape) * np.dtype(output.dtype).itemsize for output in outputs.values())


def piece_bytes(job: Job, window: Spans, plan: Plan | None) -> int:
    """The solver's peak, plus the frame as read and as float32, plus a copy of its outputs."""
    shape = frame_shape(job, window)
    one_frame = {**dict.fromkeys(job.outer_axes, range(1)), **window}
    outputs = sum(4 * math.prod(map(len, output_spans(job, name, one_frame).values())) for name in job.outputs)
    return job.method.memory(shape, job.settings, plan) + math.prod(shape) * (job.data.dtype.itemsize + 4) + outputs


def check_fits(job: Job, region: Spans, held: int, budget: int) -> None:
    """Refuse, before anything is read, a job that no cutting can fit. `held` is the size of results kept in memory."""
    if held >= budget:
        raise ValueError(
            f"The result needs {format_bytes(held)}, over the memory budget of {format_bytes(budget)}: "
            "write it to a .zarr output instead."
        )
    if not job.method.is_local(job.settings) and (needed := piece_bytes(job, region, None)) + held > budget:
        raise _too_large(job, needed + held, budget)


def choose_tiling(job: Job, region: Spans, plans: Sequence[Plan], held: int, budget: int) -> Tiling:
    """Whole frames if one fits, and otherwise the largest tiles that do."""
    halos = [plan.halo or {} for plan in plans]
    halo = {axis: max(entry[axis] for entry in halos) for axis in halos[0] if all(axis in entry for entry in halos)}

    def needed(window: Spans) -> int:
        return max(piece_bytes(job, window, plan) for plan in plans)

    tile = choose_tile(job, region, halo, lambda window: needed(window) + held <= budget)
    if tile is None:
        raise _too_large(job, needed(region) + held, budget)
    window = {axis: range(min(job.sizes[axis], size + 2 * halo.get(axis, 0))) for axis, size in tile.items()}
    return Tiling(tile, halo, max(1, min(CORES, (budget - held) // needed(window))))


def _too_large(job: Job, needed: int, budget: int) -> ValueError:
    reason = "even its smallest tiles do not fit" if job.method.is_local(job.settings) else "it cannot be tiled"
    return ValueError(
        f"{job.method.title} needs about {format_bytes(needed)} for this input, over the memory budget of "
        f"{format_bytes(budget)}, and {reason}: crop the input or raise the budget."
    )
