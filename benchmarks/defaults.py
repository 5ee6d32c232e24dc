"""The whole default call of each function, at its usual size and at ten times that.

    python -m benchmarks.defaults [--usual-only] ["FUNCTION KIND" ...]

Each row is a fresh process. "First ever" compiles into an empty cache, "cold" imports and loads that cache, and "warm"
is the next call. "Choosing" is the part of a warm call that picks the automatic settings. Memory is the process's peak.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from .enlarging import mirrored
from .timing import peak_memory


def cases():
    """Each has a label that starts with its function, options, and a maker of its input at 1 or 10 times the size."""
    from scipy import ndimage
    from skimage import transform

    from napari_sparse_recon.samples import cells, deconvolution, flow, phase, retina, undersampled

    def grown(array, *shapes):
        return lambda times: mirrored(array, *shapes[times > 1])

    def blurred(truth, times):
        scene = grown(truth, (32, 192, 192), (64, 432, 432))(times)
        return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, (2, 1.5, 1.5)).clip(0))

    def scan(shape):
        return retina.simulate_retina(shape).scan(np.random.default_rng(0))

    def coarse(times):
        rows, columns = (256, 128) if times == 1 else (640, 512)
        return scan((4 * rows, 4 * columns)).reshape(rows, 4, columns, 4).mean((1, 3), dtype=np.float32)

    def kspace(times):
        size, rng = 256 if times == 1 else 810, np.random.default_rng(0)
        spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(undersampled.phantom(size)), norm="ortho"))
        density = np.hypot(*np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j])
        noise = 0.005 * (rng.normal(size=density.shape) + 1j * rng.normal(size=density.shape))
        return ((spectrum + noise) * (rng.random(density.shape) < 0.12 / (density + 1e-3))).astype(np.complex64)

    def sinogram(times):
        size, views = (256, 120) if times == 1 else (810, 380)
        projections = transform.radon(undersampled.phantom(size), 180 * np.arange(views) / views)
        return projections + np.random.default_rng(0).normal(0, 0.5, projections.shape)

    def vessel(times):
        sample, repeats = flow.mri_arch(), (2, 1, 1) if times == 1 else (5, 2, 2)
        mask = np.tile(sample.options["mask"], repeats)
        return np.tile(sample.image.data, (1, *repeats)), {"mask": mask, "venc": sample.options["venc"]}

    nucleus = deconvolution.nucleus().image.data
    plane = {"na": 1.4, "wavelength": 0.52, "pixel_size": 0.045}
    volume = {"na": 1.2, "wavelength": 0.46, "pixel_size": 0.1, "z_step": 0.25}
    stack = {"z_step": 2, "wavelength": 0.55, "pixel_size": 0.107, "na": 0.8}
    return [
        ("retrieve_phase", stack, grown(phase.defocused_cell().image.data[1:6], (5, 1024, 1024), (5, 3240, 3240))),
        ("deconvolve plane", plane, grown(deconvolution.cytoskeleton().image.data, (1024, 1024), (3240, 3240))),
        # No microscope makes a stack that is mirrored along z, so the larger one is rightly warned of.
        ("deconvolve widefield", volume, grown(nucleus, (32, 192, 192), (64, 432, 432))),
        ("deconvolve gaussian", {"fwhm": 3.5, "fwhm_z": 4.7}, partial(blurred, deconvolution.nucleus().truth)),
        ("despeckle", {}, lambda times: scan((450, 900) if times == 1 else (1424, 2848))),
        ("super_resolve", {"factor": 4}, coarse),
        ("denoise_flow", {}, vessel),
        ("reconstruct_fourier", {}, kspace),
        ("reconstruct_sinogram", {}, sinogram),
        ("segment", {}, grown(cells.phase_cells().image.data, (1024, 1024), (3240, 3240))),
    ]


def measure(path, first_only):
    """In the fresh process."""
    function, data, options = pickle.loads(Path(path).read_bytes())
    started = time.perf_counter()
    import napari_sparse_recon as sr

    getattr(sr, function)(data, **options)
    figures = {"first": time.perf_counter() - started}
    figures["memory"] = peak_memory()
    if not first_only:
        from napari_sparse_recon.engine.execution.run import Run
        from napari_sparse_recon.engine.planning.job import Job
        from napari_sparse_recon.methods import find_method

        run = Run(Job.create(find_method(function), data, options))
        started = time.perf_counter()
        run.prepare()
        figures["choosing"] = time.perf_counter() - started
        run.execute()
        figures["warm"] = time.perf_counter() - started
    print(json.dumps(figures))


def in_fresh_process(path, cache, *, first_only):
    line = [sys.executable, "-c", f"from benchmarks.defaults import measure; measure({str(path)!r}, {first_only})"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return json.loads(subprocess.run(line, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("functions", nargs="*", metavar="FUNCTION")
    parser.add_argument("--usual-only", action="store_true")
    arguments = parser.parse_args()
    print("| Function | Input | First ever (s) | Cold (s) | Warm (s) | Choosing (s) | Memory (GB) |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for label, options, make in cases():
        if arguments.functions and label not in arguments.functions:
            continue
        function, *kind = label.split()
        with tempfile.TemporaryDirectory() as folder:
            path, cache = Path(folder, "job.pickle"), Path(folder, "cache")
            for times in (1,) if arguments.usual_only else (1, 10):
                data, arrays = made if isinstance(made := make(times), tuple) else (made, {})
                path.write_bytes(pickle.dumps((function, data, options | arrays)))
                ever = f"{in_fresh_process(path, cache, first_only=True)['first']:.3g}" if times == 1 else ""
                got = in_fresh_process(path, cache, first_only=False)
                figures = " | ".join(f"{got[name]:.3g}" for name in ("first", "warm", "choosing"))
                size = "×".join(map(str, data.shape))
                print(
                    f"| `{function}` | {', '.join([size, *kind])} | {ever} | {figures} | {got['memory'] / 1e9:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
