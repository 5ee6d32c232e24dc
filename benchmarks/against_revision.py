"""The time and the error of a default call, against those of an earlier revision, taking turns in one run.

python -m benchmarks.against_revision REVISION [CASE ...] [--compiling]

With --compiling, the time is what the first call ever takes beyond the second.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from .enlarging import mirrored
from .regression import ROOT, source_of
from .timing import timed


def phase():
    from napari_sparse_recon.samples.phase import defocused_cell

    sample = defocused_cell()
    stack, truth = (mirrored(array, 1024, 1024) for array in (sample.image.data[1:6], sample.truth))
    return "retrieve_phase", stack, {"z_step": 2, "wavelength": 0.55, "pixel_size": 0.107, "na": 0.8}, truth


def ct():
    from skimage import transform

    from napari_sparse_recon.samples.undersampled import phantom

    truth, angles = phantom(320), np.arange(0, 181, 3) * 179 / 180
    sinogram = transform.radon(truth, angles) + np.random.default_rng(0).normal(0, 0.2, (320, 61))
    return "reconstruct_sinogram", sinogram, {"angles": angles}, truth


def cells():
    from napari_sparse_recon.samples.cells import phase_cells

    sample = phase_cells()
    image, truth = (mirrored(array, 1024, 1024) for array in (sample.image.data, sample.truth))
    return "segment", image, {}, 1.0 * (truth > 0)


def nuclei():
    from napari_sparse_recon.samples import cells

    sample = cells.nuclei()
    return "segment", sample.image.data, {"spacing": sample.image.scale}, 1.0 * (sample.truth > 0)


def widefield():
    from tests.methods.deconvolution import microscope as sim

    truth, image = sim.record(sim.nucleus, (24, 64, 64), sim.widefield(1.4, 24), photons=1000)
    optics = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}
    return "deconvolve", image, optics | {"max_iter": 3, "tol": 0}, truth


def deconvolved(shape, **optics):
    """A whole default call on filaments."""
    from tests.methods.deconvolution import microscope as sim

    planes = shape[0] if len(shape) == 3 else 1
    psf = sim.scanned(1.4, np.arange(-5, 6) * sim.Z_STEP) if optics else sim.widefield(1.4, planes)
    truth, image = sim.record(sim.filaments, shape, psf / psf.sum(), photons=1000)
    optics |= {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}
    return "deconvolve", image, optics, truth


CASES = {"phase": phase, "widefield": widefield, "ct": ct, "cells": cells, "nuclei": nuclei}
CASES |= {
    "plane": partial(deconvolved, (1024, 1024)),
    "stack": partial(deconvolved, (32, 192, 192)),
    "confocal": partial(deconvolved, (32, 192, 192), microscope="confocal"),
}


def measure(path):
    """Runs in a process of its own, which imports one revision."""
    import napari_sparse_recon as sr

    function, data, options, truth = pickle.loads(Path(path).read_bytes())
    (first, _), (seconds, result) = (
        timed(lambda: getattr(sr, function)(data, **options), 1, warm=False) for _ in range(2)
    )
    found = result.data > 0 if function == "segment" else result.data  # labels are compared as masks
    print(json.dumps([seconds, first - seconds, float(np.std(found - truth))]))


def ask(source, case, compiling):
    """The time and the error."""
    command = [sys.executable, "-c", f"from {__spec__.name} import measure; measure({str(case)!r})"]
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(source)} | ({"NUMBA_CACHE_DIR": empty} if compiling else {})
        seconds, more_at_first, error = json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))
    return more_at_first if compiling else seconds, error


def compare(revision, names, turns, compiling=False):
    with tempfile.TemporaryDirectory() as folder, source_of(revision) as earlier:
        print("| Case | Then (s) | Now (s) | Times faster | RMS error then | Now |\n|---|--:|--:|--:|--:|--:|")
        for name in names:
            (case := Path(folder) / "case").write_bytes(pickle.dumps(CASES[name]()))
            runs = [ask(source, case, compiling) for _ in range(turns) for source in (earlier, ROOT / "src")]
            (then, error_then), (now, error_now) = min(runs[::2]), min(runs[1::2])
            print(f"| {name} | {then:.3g} | {now:.3g} | {then / now:.2g} | {error_then:.3g} | {error_now:.3g} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--compiling", action="store_true")
    arguments = parser.parse_args()
    compare(arguments.revision, arguments.cases, arguments.turns, arguments.compiling)
