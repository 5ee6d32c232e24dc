"""This module solves a piece on the device that a run asks for.

Pieces are cut to fit the computer's memory, whatever the device, so a run can be resumed on another. A piece that does
not fit a GPU is cut again here, where the GPU is known, and its tiles are joined before the piece is stored.
"""

import math
import os
import threading
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.method import Frame, Layout, Method, Plan, Step
from ...numerics.devices import CPU, Device, check_name, find_devices, is_out_of_memory
from ...numerics.parallel import checkpoint
from ..planning.job import Job
from ..planning.pieces import PieceGrid, Placement, Spans, choose_tile, frame_shape, tile_window, whole_region
from ..storage.store import Outcome
from .solve import Observer, PlannedJob, solve

Solved = tuple[dict[str, np.ndarray], Outcome]

VARIABLE = "SPARSE_RECON_DEVICE"
_LEAST_FOR_A_GPU = 2**22
"""This counts the values in a frame.

In a new process, which has to start PyTorch, an H100 and sixteen cores take the same time for so many.
"""
_GPU_OVER_CPU_MEMORY = 2.0
"""The temporaries of plain array code take up to half as much again, and the transforms need room to work."""
_SHARE_OF_FREE = 0.9
_SHRINKING = 0.6
"""After running out of memory, the next tiles take this share of what the last were thought to."""
_POLL_SECONDS = 0.05


def asked_device(device: str) -> str:
    """Return the name of the device that a run asks for. The environment may say what "auto" stands for."""
    return check_name((os.environ.get(VARIABLE) or device) if check_name(device) == "auto" else device)


def check_present(name: str) -> None:
    """Refuse a device that this machine lacks, before any work is done."""
    if name != "auto":
        find_devices(name)


def devices_for(name: str, method: Method, size: int) -> list[Device]:
    """Return the devices that may solve a frame of so many values. One that was asked for must be there."""
    if name == "auto" and not (method.has_gpu_path and size >= _LEAST_FOR_A_GPU):
        return [CPU]
    devices = find_devices(name)
    return devices if method.has_gpu_path else [CPU]


def solve_on(
    name: str,
    method: Method,
    layout: Layout,
    read: Callable[[], Frame],
    plan: Plan,
    placements: Mapping[str, Placement],
    observe: Observer,
) -> Solved:
    """Solve the frame that `read` gives, and note where. A method may overwrite it, so each attempt reads it anew."""
    frame = read()
    devices = devices_for(name, method, frame.data.size)
    if devices == [CPU]:
        solved = solve(method, frame, plan, placements, observe)
        if name not in ("auto", "cpu"):
            return _noted(solved, f"solved on the CPU, because this method cannot run on {name}")
        return _noted(solved, "solved on the CPU") if method.has_gpu_path or name == "cpu" else solved

    job, allowed = _job_of(method, layout, frame, plan, placements), math.inf
    region, halo, neighbors = whole_region(job), plan.halo or {}, frame.data.shape[: -len(layout.frame)]

    def needed(window: Spans) -> float:
        return _GPU_OVER_CPU_MEMORY * method.memory((*neighbors, *frame_shape(job, window)), plan.settings, plan)

    wanted = needed(region)
    while True:
        with _gpus.claim(devices, wanted) as (device, granted):
            # The estimate is rough, so what cannot be cut to fit is still tried once.
            tile = choose_tile(job, region, halo, lambda window: needed(window) <= min(granted, allowed))
            tile = tile or (job.sizes if allowed == math.inf else None)
            if tile is None:
                break
            with _unless_out_of_memory(device):
                solved = _solve_in_tiles(job, replace(frame, device=device), plan, tile, placements, observe)
                return _noted(solved, f"solved on {_description(name, device)}")
        if granted < wanted:  # it had the GPU to itself
            allowed = _SHRINKING * needed(tile_window(job, region, tile, halo))
        frame, wanted = read(), math.inf
    if name == "auto":
        return _noted(solve(method, frame, plan, placements, observe), "solved on the CPU, for lack of GPU memory")
    raise ValueError(
        f"{method.title} ran out of memory on {_description(name, device)}, and "
        f"{'even its smallest tiles do not fit' if plan.halo else 'it cannot be tiled'}: close other programs that use "
        "it, crop the input, or choose the device cpu."
    )


@contextmanager
def _unless_out_of_memory(device: Device) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        traceback.clear_frames(error.__traceback__)  # they hold the solver's arrays
        device.release_memory()


class _GpuMemory:
    """This class shares out the GPUs of this process among the pieces that its threads solve, as far as their memory
    goes.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._claims: dict[Device, list[float]] = defaultdict(list)
        self._free_when_idle: dict[Device, float] = {}

    @contextmanager
    def claim(self, devices: Sequence[Device], needed: float) -> Iterator[tuple[Device, float]]:
        """Wait for a GPU that is idle or has these bytes to spare, and give it with the bytes that may be used."""
        while (device := self._try_to_claim(devices, needed)) is None:
            checkpoint()
        try:
            yield device, min(needed, self._free_when_idle[device])
        finally:
            with self._changed:
                self._claims[device].remove(needed)
                self._changed.notify_all()

    def _try_to_claim(self, devices: Sequence[Device], needed: float) -> Device | None:
        with self._changed:
            for device in sorted(devices, key=lambda device: len(self._claims[device])):
                claims = self._claims[device]
                if not claims:
                    self._free_when_idle[device] = _SHARE_OF_FREE * device.free_memory()
                if not claims or sum(claims) + needed <= self._free_when_idle[device]:
                    claims.append(needed)
                    return device
            self._changed.wait(_POLL_SECONDS)
        return None


_gpus = _GpuMemory()


def _job_of(method: Method, layout: Layout, frame: Frame, plan: Plan, placements: Mapping[str, Placement]) -> Job:
    """Return a job whose input is this one frame without its neighbours, so that it is cut as any other is."""
    outputs = {name: replace(output, shape=placements[name].uncropped_shape) for name, output in layout.outputs.items()}
    layout = replace(layout, outputs=outputs, neighbors=None)
    return Job(method, _own(frame, layout), layout.frame, plan.settings, frame.arrays, layout, plan.settings)


def _own(frame: Frame, layout: Layout) -> np.ndarray:
    """Return a frame's data without its neighbours."""
    return frame.data if frame.axes == layout.frame else frame.data[frame.centre]


def _solve_in_tiles(
    job: Job, frame: Frame, plan: Plan, tile: Mapping[str, int], placements: Mapping[str, Placement], observe: Observer
) -> Solved:
    """Solve a frame tile after tile. What is shown meanwhile is the whole frame, with zeros where it is unsolved."""
    if tile == job.sizes:
        return solve(job.method, frame, plan, placements, observe)
    planned = PlannedJob(PieceGrid(job, whole_region(job), tile, plan.halo or {}), {0: plan}, frame.start)
    whole: dict[str, Any] = {name: np.zeros(output.shape, output.dtype) for name, output in job.outputs.items()}
    outcomes = []
    for index in range(len(planned.grid)):
        piece = planned.grid[index]
        places = planned.placements(piece)

        def with_iterate(step: Step) -> dict[str, np.ndarray]:
            for name, output in step.outputs().items():
                whole[name][places[name].target] = places[name].take(output)
            return whole

        def observe_whole(step: Step, changes: Sequence[float]) -> None:
            observe(replace(step, outputs=lambda: with_iterate(step)), changes)

        cut = planned.frame(piece)
        window: Any = (..., *(slice(piece.window[axis].start, piece.window[axis].stop) for axis in job.axes))
        part = replace(
            frame,
            data=frame.data[window].copy(),
            arrays=cut.arrays,
            start=cut.start,
            corner=tuple(np.add(frame.corner or 0, cut.corner).tolist()),
        )
        blocks, outcome = solve(job.method, part, plan, places, observe_whole)
        for name, block in blocks.items():
            whole[name][places[name].target] = block
        outcomes.append(outcome)
    blocks = {name: np.ascontiguousarray(placement.take(whole[name])) for name, placement in placements.items()}
    return blocks, Outcome(  # the ledger merges the remarks of these tiles, as it does those of pieces
        max((outcome.changes for outcome in outcomes), key=len),
        all(outcome.converged for outcome in outcomes),
        (*(note for outcome in outcomes for note in outcome.notes), "cut into tiles that fit the device's memory"),
        tuple(warning for outcome in outcomes for warning in outcome.warnings),
    )


def _description(name: str, device: Device) -> str:
    """Name a device as it was asked for, so that pieces on several like GPUs share one note."""
    name = str(device.address).partition(":")[0] if name == "auto" else name
    return f"{name} ({device.model})" if device.model else name


def _noted(solved: Solved, note: str) -> Solved:
    blocks, outcome = solved
    return blocks, replace(outcome, notes=(*outcome.notes, note))
