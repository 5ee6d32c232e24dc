import re

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.methods.deconvolution import planning
from napari_sparse_recon.methods.deconvolution.measured_psf import widths
from napari_sparse_recon.methods.deconvolution.psf import check_sampling
from napari_sparse_recon.methods.deconvolution.settings import DeconvolutionSettings
from tests.methods.deconvolution import microscope as sim

PLANE = {"wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "immersion_index": sim.OIL}
ONCE = {"max_iter": 1, "tol": 0}


def told(image, **options):
    result = sr.deconvolve(image, **ONCE | options)
    return " ".join(result.notes), " ".join(result.warnings)


@pytest.mark.parametrize("specimen", [sim.spots, sim.filaments])
@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_a_wrong_width_or_aperture_is_refined(specimen, factor):
    image = sim.record(specimen, (192, 192), sim.gaussian(4), photons=1000)[1]
    psf = sr.deconvolve(image, fwhm=4 * factor, refine_psf=True, **ONCE).extras["psf"]
    assert widths(psf) == pytest.approx([4, 4], rel=0.1)
    image = sim.record(specimen, (192, 192), sim.widefield(1.0), photons=1000)[1]
    notes, _ = told(image, na=1 / factor, refine_psf=True, **PLANE)
    assert float(re.search(r"NA ([\d.]+)", notes)[1]) == pytest.approx(1, rel=0.06)


def test_spherical_aberration_is_found_with_its_direction():
    image = sim.record(sim.spots, (24, 96, 96), sim.widefield(1.4, 24, depth=-10), photons=2000)[1]
    notes, _ = told(image, na=1.4, z_step=sim.Z_STEP, refine_psf=True, **PLANE)
    assert -20 < float(re.search(r"depth (\S+) µm", notes)[1]) < -6


@pytest.mark.parametrize("smoothness", [8, 1000])
@pytest.mark.parametrize("options", [{"fwhm": 3}, {"na": 1.4, **PLANE}])
def test_a_smooth_or_empty_image_cannot_tell(smoothness, options):
    rng = np.random.default_rng(0)
    image = rng.poisson(500 + 2000 * ndimage.gaussian_filter(rng.normal(size=(160, 160)), smoothness))
    notes, warnings = told(image, refine_psf=True, **options)
    assert "cannot tell" in warnings
    assert "refined" not in notes
    assert "effective" not in notes


def test_a_psf_that_is_far_too_wide_is_warned_of_but_a_grating_is_not():
    image = sim.record(sim.filaments, (160, 160), sim.gaussian(3), photons=1000)[1]
    assert "finer detail" in told(image, fwhm=7)[1]
    assert not told(image, fwhm=3)[1]
    stripes = ndimage.gaussian_filter(1000 + 900 * np.sin(np.arange(160) * 1.1) * np.ones((160, 1)), 3 / 2.355)
    assert not told(np.random.default_rng(0).poisson(stripes), fwhm=3)[1]


def test_the_sampling_is_compared_with_the_nyquist_limit():
    stack = np.random.default_rng(0).poisson(100, (6, 24, 24))
    notes, warnings = told(stack, na=1.4, z_step=0.6, **PLANE)
    # λ/(4·NA), and λ/(2·(n − √(n² − NA²))).
    assert "pixels within the Nyquist limit of 0.093 µm, z step 2.2 times the Nyquist limit of 0.28 µm" in notes
    assert not warnings


def codes(image, **options):
    return [warning.code.removeprefix("deconvolution.") for warning in sr.deconvolve(image, **ONCE | options).warnings]


@pytest.mark.parametrize("specimen", [sim.spots, sim.filaments])
def test_an_undersampled_image_is_sound_but_a_blurred_one_contradicts_a_narrow_psf(specimen):
    fine = sim.record(specimen, (512, 512), sim.widefield(1.4), photons=3000)[1]
    coarse = fine.reshape(64, 8, 64, 8).sum((1, 3))
    optics = PLANE | {"na": 1.4, "pixel_size": 8 * sim.PIXEL}
    notes, warnings = told(coarse, **optics)
    assert "little can be sharpened sideways" in notes
    assert not warnings
    assert codes(fine[:128, :128], **optics) == ["psf_too_narrow"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"na": 1.4, "pixel_size": 6.5}, ["pixel_of_camera"]),
        ({"na": 0.3, "pixel_size": 6.5}, ["pixel_of_camera"]),
        ({"na": 1.4, "pixel_size": 6.5, "microscope": "confocal"}, ["pixel_of_camera"]),
        ({"fwhm": 0.25, "pixel_size": 6.5}, ["pixel_of_camera"]),
        ({"na": 0.2, "pixel_size": 65}, ["psf_too_narrow"]),  # nanometres
        ({"fwhm": 0.25}, ["psf_too_narrow"]),  # micrometres, with no pixel size
        ({"psf": sim.gaussian(4), "psf_pixel_size": 0.065, "pixel_size": 1}, ["psf_too_narrow"]),
        ({"na": 0.13, "pixel_size": 3.25}, []),  # 4×, binned
        ({"na": 0.4, "pixel_size": 2.5, "microscope": "confocal"}, []),  # 10×, 512 steps
        ({"fwhm": 0.25, "pixel_size": 0.3}, []),
    ],
)
def test_pixels_that_no_instrument_has_are_warned_of_whatever_the_image(options, expected):
    noise = np.random.default_rng(0).poisson(100, (24, 24))
    assert codes(noise, **options | ({"wavelength": 0.52} if "na" in options else {})) == expected


def test_the_misfit_of_level_bars_is_no_stripe():
    bars = np.zeros((96, 96))
    bars[12:90:14, 20:76] = 20_000
    image = np.random.default_rng(0).poisson(20 + ndimage.gaussian_filter(bars, 1.2))
    assert "fit.unexplained" in (found := [warning.code for warning in sr.deconvolve(image, fwhm=4.5).warnings])
    assert "fit.stripes" not in found


def sampling_note(**optics):
    settings = DeconvolutionSettings.parse({"psf_from": "optics", "na": 1.4, "immersion_index": 1.515} | optics)
    return check_sampling(settings, 0, None, is_stack=False).note


@pytest.mark.parametrize(("pixel", "said"), [(0.085, "within"), (0.087, "just over"), (0.094, "1.1 times")])
def test_only_pixels_that_are_within_the_limit_are_said_to_be(pixel, said):
    assert sampling_note(wavelength=0.476, pixel_size=pixel) == f"pixels {said} the Nyquist limit of 0.085 µm"


# 1 / (4·NA·(1/λex + 1/λem)) when it is closed, and towards λex / (4·NA) as it opens.
@pytest.mark.parametrize(("pinhole", "limit"), [(0, 0.045), (0.5, 0.045), (0.99, 0.059), (1, 0.059), (20, 0.085)])
def test_the_limit_grows_steadily_with_the_pinhole(pinhole, limit):
    optics = {"microscope": "confocal", "wavelength": 0.52, "excitation_wavelength": 0.488, "pixel_size": 0.01}
    assert sampling_note(pinhole=pinhole, **optics).endswith(f"limit of {limit} µm")


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_resolution_follows_the_light_and_is_not_fooled_by_sharpened_noise(method):
    def resolution(photons, **options):
        image = sim.record(sim.filaments, (192, 192), sim.widefield(1.0), photons)[1]
        notes = sr.deconvolve(image, na=1.0, resolution=True, method=method, **PLANE, **options).notes
        return np.array(re.search(r"resolution (\S+) µm before and (\S+) µm", " ".join(notes)).groups(), float)

    bright, dim, oversharpened = resolution(3000), resolution(30), resolution(30, strength=0.02, keep_glow=False)
    assert bright[0] == pytest.approx(sim.WAVELENGTH / 2, rel=0.2)
    assert bright[1] < bright[0] < dim[0]
    assert oversharpened[1] > 0.95 * dim[1]


def test_a_bright_plane_is_not_sharpened_into_the_errors_of_its_psf(monkeypatch):
    def crowded(rng, shape):
        return sum(sim.filaments(rng, shape) for _ in range(4)) + 0.05

    truth, image = sim.record(crowded, (128, 128), sim.widefield(1.42), photons=30_000)
    wary = sr.deconvolve(image, na=1.3, **PLANE).data
    monkeypatch.setattr(planning, "PLANNING", planning.PlanningParameters(assumed_misfit=0))
    assert sim.regressed_snr(truth, wary) > sim.regressed_snr(truth, sr.deconvolve(image, na=1.3, **PLANE).data) + 0.5
