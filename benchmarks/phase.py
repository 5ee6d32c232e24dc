"""Each phase method's RMS error in radians, with automatic settings, on simulated stacks of known cells.

python -m benchmarks.phase
"""

from typing import get_args

import numpy as np

import napari_sparse_recon as sr
from napari_sparse_recon.methods.phase.settings import PhaseMethod
from napari_sparse_recon.samples.phase import defocused_cell
from tests.methods.phase.simulation import defocus


def cases():
    sample, rng = defocused_cell(), np.random.default_rng(0)
    optics = {"wavelength": 0.55, "pixel_size": 0.107, "na": 0.8}
    yield "The sample: 2 rad, 7 planes, uneven light", sample.truth, sample.image.data, {"z_step": 2, **optics}
    yield "Two of its planes", sample.truth, sample.image.data[3:5], {"z": [0, 2], "na_illumination": 0, **optics}
    truth, optics = sample.truth[64:320:2, 128::2], {**optics, "pixel_size": 0.214, "z": [-6, -1, 0, 1, 6]}
    for name, scale, absorption, source in (("6 rad, absorbing", 3, 0.03, 0.0), ("Condenser NA 0.2", 1, 0, 0.2)):
        field = np.exp((1j - absorption) * np.pad(scale * truth, 32, "edge"))
        stack = rng.poisson(1e4 * defocus(field, na_illumination=source, **optics)[:, 32:-32, 32:-32])
        yield name, scale * truth, stack, optics


if __name__ == "__main__":
    methods = get_args(PhaseMethod)
    print("| Stack | " + " | ".join(f"`{method}`" for method in methods) + " |\n|---|" + "--:|" * len(methods))
    for name, truth, stack, options in cases():
        results = (sr.retrieve_phase(stack, method=method, remove_tilt=False, **options) for method in methods)
        print(f"| {name} | " + " | ".join(f"{np.std(result.data - truth):.3f}" for result in results) + " |")
