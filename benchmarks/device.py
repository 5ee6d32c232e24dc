"""The tests of `tests/devices`, and then the timings, on a GPU.

    python -m benchmarks.device [DEVICE] [--skip-tests] [--side PIXELS]

It needs the `gpu` and `cluster` extras, pytest and hypothesis, and no data. It prints the card, and each timing beside
its target. Times are warm, and that of the whole call includes the transfers. A kind of GPU on which the tests pass
may be added to `numerics.devices._proven_gpus` and to docs/gpu.md.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from skimage import transform

import napari_sparse_recon as sr
from napari_sparse_recon.core.method import Frame
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.deconvolution.grid import SceneGrid
from napari_sparse_recon.methods.deconvolution.method import Deconvolution
from napari_sparse_recon.numerics.devices import find_devices
from napari_sparse_recon.numerics.parallel import CORES
from napari_sparse_recon.samples.deconvolution import cytoskeleton
from napari_sparse_recon.samples.phase import defocused_cell
from napari_sparse_recon.samples.undersampled import phantom
from tests.methods.deconvolution import microscope as sim
from tests.methods.refractive_index.scenes import index_scene
from tests.methods.undersampled.angiogram import angiogram, undersampled

from .enlarging import mirrored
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
    """Return the seconds of a transform and its inverse, in the faster of the two ways to ask PyTorch for them."""

    def pair(image):
        return torch.fft.irfftn(torch.fft.rfftn(image, dim=(-3, -2, -1)), shape).ravel()[0].item()

    return min(timed(partial(pair, torch.rand(each, device=address)), 5)[0] for each in (shape, (1, *shape)))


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


def in_a_new_process(stack, name):
    """Return the seconds of a program that makes one call, with every kernel compiled before."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "stack.npy", stack)
        call = f"sr.deconvolve(numpy.load({str(path)!r}), device={name!r}, **{OPTICS!r})"
        command = [sys.executable, "-W", "ignore", "-c", f"import numpy, napari_sparse_recon as sr; {call}"]
        return timed(partial(subprocess.run, command, check=True), 1, warm=False)[0]


def other_calls(side):
    """Yield the label, the function, the input and the options of a default call of each other kind."""
    rng = np.random.default_rng(0)
    plane = mirrored(cytoskeleton().image.data, 2 * side, 2 * side)
    yield "Deconvolution of a plane", sr.deconvolve, plane, {"fwhm": 3.3}
    spots = sim.record(sim.filaments, (32, 256, 256), sim.scanned(1.4, np.arange(-8, 9) * sim.Z_STEP), photons=300)[1]
    optics = OPTICS | {"microscope": "confocal"}
    yield "Deconvolution of a confocal stack", sr.deconvolve, mirrored(spots, side // 2, side // 2), optics
    stack, optics = defocused_cell().image.data[1:6], {"z_step": 2, "wavelength": 0.55, "pixel_size": 0.107, "na": 0.8}
    yield "Phase, which is refined", sr.retrieve_phase, mirrored(stack, side, side), optics
    scene = index_scene(3, size=64, points=16)
    light = rng.poisson(5000 * mirrored(scene.light, side // 2, side // 2)).astype(np.float32)
    yield "Refractive index", sr.retrieve_index, light, scene.options
    kspace = undersampled(transform.resize(angiogram(0), (side // 16, side // 8, side // 8)), 4, 0.01, 0).astype(
        np.complex64
    )
    yield "MRI", sr.reconstruct_fourier, kspace, {"axes": "ZYX"}
    angles = np.arange(0, 180, 1.0)
    sinogram = transform.resize(transform.radon(phantom(256), angles), (side, len(angles)))
    yield "CT", sr.reconstruct_sinogram, sinogram + rng.normal(0, 0.2, sinogram.shape), {"angles": angles}


def report_others(name, side):
    print("\n| Default call | Input | CPU (s) | Device (s) | Difference |\n|---|---|--:|--:|--:|")
    for label, function, data, options in other_calls(side):
        on_cpu, expected = timed(partial(function, data, device="cpu", **options), 1)
        seconds, result = timed(partial(function, data, device=name, **options), 1)
        shape, difference = "×".join(map(str, data.shape)), distance(result.data, expected.data)
        print(f"| {label} | {shape} | {on_cpu:.3g} | {seconds:.3g} | {difference:.1e} |", flush=True)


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
    for part, names in ((stack, [name]), (stack[:, : side // 4, : side // 4], [name, "cpu"])):
        for each in names:
            shape = "×".join(map(str, part.shape))
            print(f"| {shape} in a new process, on {each} (s) | {in_a_new_process(part, each):.3g} | |", flush=True)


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
    report_others(arguments.device, arguments.side)
    sys.exit(failed)


if __name__ == "__main__":
    main()
