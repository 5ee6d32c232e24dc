"""Widefield stacks: time as they grow, tiles against the whole, the first picture, memory, and the use of the cores.

    python -m benchmarks.widefield [scaling|tiles|preview|budget|cores] [--scratch FOLDER] [--against REVISION]

Memory is the peak resident size of the command, so `budget` needs Linux or macOS, and 3 GB of disk.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import napari_sparse_recon as sr
from benchmarks.enlarging import mirrored
from benchmarks.regression import ROOT, source_of
from benchmarks.scale import run_command
from benchmarks.timing import timed
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.budget import MemoryLimits, choose_tiling, memory_budget
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.engine.planning.pieces import PieceGrid
from napari_sparse_recon.methods.deconvolution.method import Deconvolution
from tests.methods.deconvolution import microscope as sim

OPTICS = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}


def stack(*shape):
    return sim.record(sim.filaments, shape, sim.widefield(1.4, shape[0], radius=160), photons=1000)


def large_stack(side=1024):
    """Return 60 planes as a camera gives them, mirrored sideways from a field that the simulator can afford."""
    return mirrored(stack(60, 256, 256)[1].astype(np.uint16), side, side)


def cover(job, memory):
    """How many pieces a run into a file has, and how many times they cover the volume."""
    run = Run(job)
    tiling = choose_tiling(job, run.region, run.prepare(), MemoryLimits(memory_budget(memory), 0))
    grid = PieceGrid(job, run.region, tiling.tile, tiling.halo)
    sizes = [math.prod(map(len, grid[index].window.values())) for index in range(len(grid))]
    return f"{len(sizes)} tile(s) cover it {sum(sizes) / job.data.size:.2f} times"


def scaling(_):
    costs = []
    for side in (192, 608):
        image = stack(40, side, side)[1]
        sr.deconvolve(image[:, :64, :64], max_iter=2, tol=0, **OPTICS)
        started = time.perf_counter()
        sr.deconvolve(image, **OPTICS)
        costs.append((time.perf_counter() - started) / image.size)
    print(f"Time per voxel of 40×608×608 over that of 40×192×192: {costs[1] / costs[0]:.2f}")


def tiles(_):
    job = Job.create(Deconvolution(), stack(32, 640, 640)[1], OPTICS)
    whole, tiled = Run(job).execute().data - sim.OFFSET, (run := Run(job, memory="1GB")).execute().data - sim.OFFSET
    difference = np.linalg.norm(tiled - whole) / np.linalg.norm(whole)
    print(f"32×640×640 in {run.progress.pieces} tiles differs from the whole by {difference:.2%}")


def first_picture(image):
    """With the seconds until it came."""
    started, seen = time.perf_counter(), []
    sr.deconvolve(image, callback=lambda it: seen or seen.extend((it.data, time.perf_counter() - started)), **OPTICS)
    return seen


def preview(_):
    (truth, image), shares = stack(40, 256, 256), []
    sr.deconvolve(image[:, :64, :64], max_iter=2, tol=0, **OPTICS)
    for _turn in range(5):
        first, waited = first_picture(image)
        seconds, result = timed(lambda: sr.deconvolve(image, **OPTICS), 1, warm=False)
        shares.append(waited / seconds)
    print(
        f"40×256×256: the first picture comes after {np.median(shares):.0%} of the solve, the median of",
        *(f"{share:.0%}" for share in shares),
    )
    print(
        "SNR as recorded, then and last:", *(f"{sim.regressed_snr(truth, a):.1f}" for a in (image, first, result.data))
    )


def budget(folder):
    small = stack(43, 171, 171)[1].astype(np.uint16)
    for shape, memory, limit in (
        ((129, 513, 513), "3GB", []),
        ((60, 2048, 2048), "6GB", ["--max-iter", "2", "--tol", "0"]),
    ):
        image = mirrored(small, *shape)
        tifffile.imwrite(source := folder / f"{memory}.tif", image, metadata={"axes": "ZYX"})
        flags = [part for name, value in OPTICS.items() for part in (f"--{name.replace('_', '-')}", str(value))]
        cost = run_command(source, folder / f"{memory}.zarr", memory, *flags, *limit)
        print(
            f"{shape} within {memory}: {cost}; {cover(Job.create(Deconvolution(), image, OPTICS), memory)}", flush=True
        )


def time_call(path):
    """Run in a process of its own, which imports one revision."""
    image = np.load(path)
    sr.deconvolve(image[:, :128, :128], **OPTICS)
    started, spent = time.perf_counter(), time.process_time()
    sr.deconvolve(image, **OPTICS)
    seconds = time.perf_counter() - started
    print(seconds, (time.process_time() - spent) / seconds)


def cores(folder, revision=None):
    np.save(path := folder / "stack.npy", large_stack())
    program = f"from benchmarks.widefield import time_call; time_call({str(path)!r})"
    with source_of(revision) as then, source_of(None) as now:
        for _turn in range(2):
            for source, label in {now: "The working tree", then: revision or "The working tree"}.items():
                environment = os.environ | {"PYTHONPATH": str(source)}
                words = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=environment).split()
                print(
                    "{}: 60×1024×1024 in {:.1f} s, with {:.2f} cores busy".format(label, *map(float, words)), flush=True
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*")
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--against", metavar="REVISION", help="for `cores`")
    arguments = parser.parse_args()
    jobs = {job.__name__: job for job in (scaling, tiles, preview, budget)}
    jobs["cores"] = partial(cores, revision=arguments.against)
    warnings.simplefilter("ignore", sr.ReconstructionWarning)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        for name in arguments.only or jobs:
            jobs[name](Path(folder))


if __name__ == "__main__":
    main()
