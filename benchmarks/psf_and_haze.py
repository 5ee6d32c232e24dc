"""Refinement of a wrong PSF, removal of haze and correction of flicker, against an independent simulator.

python -m benchmarks.psf_and_haze [refinement|haze|flicker]
"""

import sys
import warnings

import numpy as np

import napari_sparse_recon as sr
from tests.methods.deconvolution import microscope as sim


def wrong_psfs():
    """A name, the PSF that made the image, the image's shape, and the options that are right and wrong."""
    plane, stack = {"wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "immersion_index": sim.OIL}, (32, 160, 160)
    volume = plane | {"z_step": sim.Z_STEP, "fit_cone": False}
    for name, factor in (("30% too wide", 1.3), ("30% too narrow", 0.7)):
        yield f"Gaussian, {name}", sim.gaussian(4.0), (256, 256), {"fwhm": 4.0}, {"fwhm": 4.0 * factor}
        for kind, optics, shape in (("plane", plane, (256, 256)), ("stack", volume, stack)):
            psf = sim.widefield(1.0, shape[0] if kind == "stack" else 1)
            yield f"Widefield {kind}, {name}", psf, shape, optics | {"na": 1.0}, optics | {"na": 1 / factor}
    for depth in (10, -10):
        nominal = volume | {"na": 1.4}
        right = nominal | {"depth": depth, "sample_index": sim.WATER, "vary_psf": False}
        yield (
            f"Widefield stack, without {depth} µm of water",
            sim.widefield(1.4, stack[0], depth),
            stack,
            right,
            nominal,
        )


def refinement():
    print("SNR in dB with the right PSF, the wrong one and the refined one, and the share of the loss that came back")
    for name, psf, shape, right, wrong in wrong_psfs():
        for specimen in (sim.spots, sim.filaments):
            truth, image = sim.record(specimen, shape, psf, photons=1000)
            results = [sr.deconvolve(image, **options) for options in (right, wrong, wrong | {"refine_psf": True})]
            best, lost, refined = (sim.regressed_snr(truth, result.data) for result in results)
            figures = f"{best:5.1f} {lost:5.1f} {refined:5.1f} {(refined - lost) / (best - lost):5.0%}"
            print(f"  {name:44} {specimen.__name__:9} {figures}  {results[2].notes[0]}", flush=True)


def aberration():
    """The SNR of the default call on a widefield stack, which is not told of its objective's faults."""
    optics = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}
    names = ("effective_na", "effective_depth", "coma_x")
    print("\n| Specimen | NA, depth, coma | Fitted | Without the fit (dB) | Default | With the true values |")
    print("|---|---|---|--:|--:|--:|")
    for specimen in (sim.nucleus, sim.filaments):
        for na, depth, coma in ((1.4, 0, 0), (1.2, 0, 0), (1.4, 3, 0), (1.4, -8, 0), (1.4, 0, 0.1), (1.25, 2, -0.08)):
            psf, true = sim.widefield(na, 32, depth, 128, (0, coma)), dict(zip(names, (na, depth, coma), strict=True))
            truth, image = sim.record(specimen, (32, 160, 160), psf, 1000, seed=21)
            results = [sr.deconvolve(image, **optics, **other) for other in ({"fit_cone": False}, {}, true)]
            gains = " | ".join(f"{sim.regressed_snr(truth, result.data):.1f}" for result in results)
            fitted = ", ".join(f"{results[1].recipe['settings'][name]:g}" for name in names)
            print(f"| {specimen.__name__} | {na}, {depth}, {coma} | {fitted} | {gains} |", flush=True)


def haze():
    print("RMS error against the layer in focus, over that layer's peak: as recorded, deconvolved, and without haze")
    for na in (0.75, 1.4):
        for specimen in (sim.spots, sim.filaments):
            for photons in (200, 3000):
                truth, image, optics = sim.thick_specimen(specimen, na, photons)
                results = [sr.deconvolve(image, remove_haze=remove, **optics) for remove in (False, True)]
                errors = [np.sqrt(np.mean((a - sim.OFFSET - truth) ** 2)) for a in (image, *(r.data for r in results))]
                figures = " ".join(f"{error / truth.max():.4f}" for error in errors)
                print(f"  NA {na:<4} {specimen.__name__:9} {photons:4} photons  {figures}", flush=True)


def flicker():
    print("Change in the result from 2% of flicker and from 1% of bleaching a plane, without and with correction")
    optics = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}
    _, image = sim.record(sim.nucleus, (32, 160, 160), sim.widefield(1.4, 32, radius=128), photons=1000)
    steady = sr.deconvolve(image, **optics).data - sim.OFFSET
    faults = {
        "correct_flicker": np.random.default_rng(0).normal(1, 0.02, 32),
        "correct_bleaching": 0.99 ** np.arange(32),
    }
    for setting, gains in faults.items():
        spoilt = (image - sim.OFFSET) * gains[:, None, None] + sim.OFFSET
        results = (sr.deconvolve(spoilt, **optics, **{setting: on}).data - sim.OFFSET for on in (False, True))
        print(f"  {setting:18}", *(f"{np.linalg.norm(a - steady) / np.linalg.norm(steady):.1%}" for a in results))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sr.ReconstructionWarning)
    for job in (refinement, aberration, haze, flicker):
        if job.__name__ in sys.argv or len(sys.argv) == 1:
            job()
