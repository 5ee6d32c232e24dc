import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.calibration import CalibratedImage, Optics
from tests.methods.deconvolution import microscope as sim
from tests.methods.deconvolution.scenes import error, gaussian

SHAPE, STEPS, SIGMAS = (20, 128, 128), (0.2, 0.05, 0.05), np.array([1.5, 2.0, 1.4])
FWHM = 2.3548 * SIGMAS * STEPS
VOXELS = {"pixel_size": STEPS[1], "z_step": STEPS[0]}
MOVED, GROWN = np.array([0.8, 1.75, -1.66]), np.array([1, 1.005, 1.005])
RNG = np.random.default_rng(0)
PLACES = np.array([(9.5, y, x) for y in (22, 64, 106) for x in (22, 64, 106)]) + RNG.uniform(-1, 1, (9, 3))


def imaged(places, diameter=0.175, photons=3000, sigmas=SIGMAS):
    light = sim.ball_image(gaussian(*sigmas), places, SHAPE, STEPS, diameter)
    return sim.OFFSET + np.random.default_rng(1).poisson(5 + photons * light / light.max())


def in_red(places):
    centre = (np.array(SHAPE) - 1) / 2
    return centre + (places - centre) * GROWN + MOVED


def two_colours(places, **options):
    data = np.array([imaged(places, **options), imaged(in_red(places), **options)])
    return CalibratedImage(data, "CZYX", (1, *STEPS), ("", "µm", "µm", "µm"), Optics((0.52, 0.6), na=1.4))


@pytest.fixture(scope="module")
def measured():
    return sr.measure_beads(two_colours(PLACES), bead_diameter=0.175)


def test_each_axis_gets_its_own_width_without_the_beads_size(measured):
    assert measured.widths["axis"].tolist() == list("xyzxyz")
    np.testing.assert_allclose(measured.widths["fwhm"], np.tile(FWHM[::-1], 2), rtol=0.03)
    assert sr.measure_beads(imaged(PLACES), **VOXELS).widths["fwhm"][0] > 1.12 * FWHM[2]
    assert not measured.warnings


def test_theory_is_that_of_dipoles(measured):
    line = sim.dipoles(1.4, [0], pixel=0.01, radius=16, size=1024)[0, 16, 16:]
    assert measured.widths["theory"][0] == pytest.approx(0.02 * np.interp(-0.5, -line / line[0], range(17)), rel=0.03)


def test_shift_and_magnification_are_found_to_a_tenth_of_a_voxel(measured):
    shift = measured.shifts[1]
    assert np.abs(np.divide([shift[f"shift_{axis}"] for axis in "zyx"], STEPS) - MOVED).max() < 0.05
    assert abs(shift["relative_magnification"] - GROWN[1]) * SHAPE[1] / 2 < 0.05


def test_each_rejected_bead_has_its_reason():
    faults = {"too bright": PLACES[0], "near another": PLACES[4] + (0, 7, 7), "near the edge": (9, 43, 2)}
    beads = sr.measure_beads(imaged([*PLACES, *faults.values()]), **VOXELS).beads
    for reason, (_, y, x) in faults.items():
        assert beads["rejected"][np.hypot(beads["y"] - y, beads["x"] - x).argmin()] == reason
    assert 5 <= (beads["rejected"] == "").sum() <= 7


def test_a_psf_that_widens_across_the_field_is_reported():
    columns = (imaged(PLACES[n::3], 0.02, sigmas=SIGMAS * (1, 1, 1 + 0.1 * n)) for n in range(3))
    image = np.concatenate([each[..., 43 * n : 43 * n + 43] for n, each in enumerate(columns)], axis=-1)
    x, y, _ = sr.measure_beads(image, **VOXELS).widths
    assert (x["least"], x["most"]) == pytest.approx((FWHM[2], 1.2 * FWHM[2]), rel=0.03)
    assert y["most"] < 1.04 * y["least"]


def test_channels_with_different_beads_have_no_shift():
    others = PLACES + np.random.default_rng(2).uniform(-6, 6, (9, 3)) * (0, 1, 1)
    with pytest.warns(sr.ReconstructionWarning):
        found = sr.measure_beads(np.array([imaged(PLACES), imaged(others)]), axes="CZYX", **VOXELS)
    assert [warning.code for warning in found.warnings] == ["deconvolution.shift_unknown"]
    assert np.isnan(found.shifts["shift_x"][1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bead_diameter": 175, **VOXELS}, "bead_diameter is in µm"),
        ({"bead_diameter": 0.1}, "z_step is needed"),
        ({"pixel_size": 0.05}, "z_step is needed"),
        ({"axes": "TYX"}, "the axis T"),
    ],
)
def test_impossible_measurements_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        sr.measure_beads(imaged(PLACES), **options)


def test_a_saved_microscope_brings_the_colours_together(measured):
    sr.save_microscope(measured, "63x/1.4 <oil>")
    image = two_colours(np.random.default_rng(3).uniform((7, 8, 8), (12, 120, 120), (40, 3)), photons=500)
    settings = {"saved_microscope": "63x/1.4 <oil>", "method": "richardson-lucy", **VOXELS}
    recipe = {"format": "napari-sparse-recon recipe", "version": 2, "function": "deconvolve", "settings": settings}
    result = sr.run_recipe(recipe, image.data, axes=image.axes)
    assert error(*(image.data - sim.OFFSET)) > 0.5
    assert error(*(result.data - sim.OFFSET)) < 0.15
    # Its recipe holds all that was lent, so it runs on a computer that lacks the microscope.
    assert result.recipe["settings"]["saved_microscope"] is None
    assert result.recipe["settings"]["shift_y"] == pytest.approx([0, MOVED[1] * STEPS[1]], abs=0.003)


def test_channels_are_matched_to_a_saved_microscope_by_wavelength(measured, tmp_path):
    path = str(sr.save_microscope(measured, tmp_path / "shared.npz"))
    options = {"saved_microscope": path, "max_iter": 1, "pixel_size": STEPS[1]}
    red = sr.deconvolve(imaged(PLACES)[9], wavelength=0.61, **options)
    assert red.recipe["settings"]["shift_x"] == pytest.approx([MOVED[2] * STEPS[2]], abs=0.003)
    for wrong, words in (
        ({"wavelength": 0.45}, "not at 450 nm"),
        ({"na": 1.2}, "NA of 1.4"),
        ({"wavelength": 0.61, "shift_x": 0.3}, "its own shift_x"),
        ({"wavelength": 0.61, "psf_from": "image", "psf": np.ones((3, 3))}, "its own psf"),
        ({"saved_microscope": "other"}, "no saved microscope 'other'"),
    ):
        with pytest.raises(ValueError, match=words):
            sr.deconvolve(np.ones((9, 9)), **options | wrong)


def test_a_microscope_of_one_colour_keeps_the_shift_that_is_typed(tmp_path):
    beads = sr.measure_beads(imaged(PLACES), pixel_size=STEPS[1], z_step=STEPS[0])
    options = {"saved_microscope": str(sr.save_microscope(beads, tmp_path / "one.npz")), "pixel_size": STEPS[1]}
    result = sr.deconvolve(imaged(PLACES)[9], shift_x=0.3, max_iter=1, **options)
    assert result.recipe["settings"]["shift_x"] == 0.3


def test_a_microscope_is_never_replaced_unasked_and_a_damaged_one_is_named(measured):
    path = sr.save_microscope(measured, "mine")
    with pytest.raises(FileExistsError):
        sr.save_microscope(measured, "mine")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="damaged"):
        sr.deconvolve(np.ones((9, 9)), saved_microscope="mine")
