"""The tests of `tests/devices`, and then the timings, on a GPU.

    python -m benchmarks.device [DEVICE] [--skip-tests] [--side PIXELS]

It needs the `gpu` and `cluster` extras, pytest and hypothesis, and no data. It prints the card, and each timing beside
its target. Times are warm, and that of the whole call includes the transfers. A kind of GPU on which the tests pass
may be added to `numerics.devices.PROVEN_GPUS` and to docs/gpu.md.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from itertools import islice
from pathlib import Path

import numpy as np
import torch

import napari_sparse_recon as sr
from napari_sparse_recon.core.method import Frame
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.deconvolution.grid import SceneGrid
from napari_sparse_recon.methods.deconvolution.method import Deconvolution
from napari_sparse_recon.numerics.devices import find_devices
from napari_sparse_recon.numerics.parallel import CORES

from .regression import distance
from .timing import timed
from .widefield import OPTICS, large_stack

ITERATIONS = 12


def per_iteration(stack, name, method):
    """Return the median seconds of an iteration, and the shape of its grid. Each ends by reading a scalar, so waits."""
    job = Job.create(Deconvolution(), stack, OPTICS | {"method": method, "max_iter": ITERATIONS, "tol": 0})
    (plan,) = Run(job).prepare()
    frame = Frame(stack.astype(np.float32), "ZYX", device=find_devices(name)[0])
    ends = [time.perf_counter() for _ in islice((s for s in job.method.iterate(frame, plan) if s.counts), ITERATIONS)]
    return float(np.median(np.diff(ends))), SceneGrid.around(stack.shape, plan.state.psf, plan.settings).shape


def fft_pair(shape, address):
    image = torch.rand(shape, device=address)
    return timed(lambda: float(torch.fft.irfftn(torch.fft.rfftn(image), shape)[0, 0, 0]), 5)[0]


def plain_richardson_lucy(shape, address):
    """Return the seconds of an iteration as a textbook has it: periodic, with no momentum, margins or stop."""
    data, x = torch.rand(shape, device=address) + 1, torch.ones(shape, device=address)
    transfer = torch.fft.rfftn(torch.rand(shape, device=address))
    transfer /= transfer[0, 0, 0].clone()

    def iteration():
        ratio = data / torch.fft.irfftn(torch.fft.rfftn(x) * transfer, shape)
        x.mul_(torch.fft.irfftn(torch.fft.rfftn(ratio) * transfer.conj(), shape))
        return float(x[0, 0, 0])

    return timed(iteration, 5)[0]


def report(name, side):
    device, stack = find_devices(name)[0], large_stack(side)
    print(f"{device.model or name}, PyTorch {torch.__version__}, {CORES} cores; {'×'.join(map(str, stack.shape))}\n")
    print("| Measure | Result | Target on an H100 |\n|---|--:|--:|")
    sr.deconvolve(stack[:, :128, :128], device="cpu", **OPTICS)
    on_cpu, expected = timed(lambda: sr.deconvolve(stack, device="cpu", **OPTICS), 1, warm=False)
    seconds, result = timed(lambda: sr.deconvolve(stack, device=name, **OPTICS), 2)
    print(f"| The default call (s) | {seconds:.3g} | 3 |")
    print(f"| Times faster than the CPU | {on_cpu / seconds:.3g} | 8 |")
    print(f"| Difference from the CPU's result | {distance(result.data, expected.data):.1e} | 0.01 |")
    if device.kind in ("nvidia", "amd"):
        print(f"| Peak memory on the GPU (GB) | {torch.cuda.max_memory_allocated(device.address) / 1e9:.3g} | |")
    seconds, shape = per_iteration(stack, name, "hdtv")
    print(f"| An `hdtv` iteration, in FFT pairs | {seconds / fft_pair(shape, device.address):.3g} | 8 |")
    seconds, shape = per_iteration(stack, name, "richardson-lucy")
    plain = plain_richardson_lucy(shape, device.address)
    print(f"| A Richardson-Lucy iteration, over a plain PyTorch one | {seconds / plain:.3g} | 1 |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("device", nargs="?", default="cuda")
    parser.add_argument("--skip-tests", action="store_true")
    parser.add_argument("--side", type=int, default=1024, help="of the stack's 60 planes")
    arguments = parser.parse_args()
    try:
        find_devices(arguments.device)
    except ValueError as error:
        sys.exit(str(error))
    failed = 0
    if not arguments.skip_tests:
        environment = os.environ | {"SPARSE_RECON_TEST_DEVICE": arguments.device}
        command = [sys.executable, "-m", "pytest", "-q", "tests/devices"]
        failed = subprocess.run(command, cwd=Path(__file__).parent.parent, env=environment).returncode
    warnings.simplefilter("ignore", sr.ReconstructionWarning)
    report(arguments.device, arguments.side)
    sys.exit(failed)


if __name__ == "__main__":
    main()
