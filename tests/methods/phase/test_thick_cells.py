"""Rounded cells, DIC and pictures with a gamma, against a multi-slice simulation."""

from functools import cache

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import napari_sparse_recon as sr
from napari_sparse_recon.samples.cells import dic_cells
from napari_sparse_recon.samples.phase import defocused_cell
from tests.methods.phase.simulation import defocus
from tests.methods.phase.thick import WAVELENGTH, mass_share, phase_of, rounded_cell, thick_case, through_focus

OPTICS = {"wavelength": WAVELENGTH, "pixel_size": 0.3, "na": 0.7}


@cache
def cell(height):
    return rounded_cell(np.random.default_rng(0), height, size=96)


def recorded(height, z, condenser, **more):
    images = through_focus(cell(height), np.asarray(z) + 0.4, 0.7, condenser, **more)
    return np.random.default_rng(0).poisson(5000 * images / np.median(images))


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(("planes", "condenser"), [(9, 0), (9, 0.15), (33, 0.15)])
def test_a_cell_of_ten_radians_keeps_its_mass_however_many_planes_there_are(planes, condenser):
    z = np.linspace(-18, 18, planes)
    result = sr.retrieve_phase(recorded(10, z, condenser), z_step=z[1] - z[0], **OPTICS)
    assert mass_share(result.data, phase_of(cell(10))) == pytest.approx(1, abs=0.1)
    assert result.recipe["settings"]["focus"] == pytest.approx(18, abs=3)
    assert not codes(result)
    assert not any("left out" in note for note in result.notes)


def test_three_far_planes_of_such_a_cell_are_warned_of():
    assert "phase.too_thick" in codes(sr.retrieve_phase(recorded(10, z := [-20, 0, 20], 0.1), z=z, **OPTICS))


def test_two_near_planes_of_a_rounded_cell_give_its_mass_without_a_warning():
    result = sr.retrieve_phase(recorded(5, z := [-1.4, 0.6], 0.1), z=np.add(z, 0.4), **OPTICS)
    assert mass_share(result.data, phase_of(cell(5))) == pytest.approx(1, abs=0.1)
    assert not codes(result)


def test_a_transposed_stack_gives_the_transposed_phase():
    stack = recorded(3, np.linspace(-6, 6, 5), 0.2)[:, 10:]
    plain, turned = (sr.retrieve_phase(each, z_step=3, **OPTICS).data for each in (stack, stack.swapaxes(1, 2)))
    assert np.linalg.norm(turned.T - plain) < 0.005 * np.linalg.norm(plain)


@pytest.mark.parametrize(("condenser", "shear"), [(0, (0, 0.25, 1.2)), (0.3, (0.3, 0.3, 1.57))])
def test_dic_gives_the_mass(condenser, shear):
    result = sr.retrieve_phase(recorded(2.5, np.linspace(-6, 6, 7), condenser, shear=shear), z_step=2, **OPTICS)
    assert mass_share(result.data, phase_of(cell(2.5))) == pytest.approx(1, abs=0.06)
    assert not codes(result)


def test_dic_with_a_small_bias_is_warned_of():
    stack = recorded(2.5, np.linspace(-6, 6, 7), 0.3, shear=(0.2, 0.2, 0.25))
    assert "phase.strong_relief" in codes(sr.retrieve_phase(stack, z_step=2, **OPTICS))


def test_the_dic_sample_gives_its_truth():
    sample = dic_cells()
    result = sr.retrieve_phase(sample.image.data[:, :160, :160], z_step=4, wavelength=0.55, pixel_size=0.4, na=0.5)
    assert mass_share(result.data, sample.truth[:160, :160]) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("stated", [True, False])
def test_the_gamma_of_pictures_is_undone_if_they_state_it_and_otherwise_warned_of(tmp_path, stated):
    info = PngImagePlugin.PngInfo()
    if stated:
        info.add(b"gAMA", (45455).to_bytes(4, "big"))
    for index, plane in enumerate(recorded(2.5, np.linspace(-4, 4, 5), 0.2)):
        encoded = np.rint(255 * (plane / 16000) ** (1 / 2.2)).clip(0, 255).astype(np.uint8)
        Image.fromarray(encoded).save(tmp_path / f"z{index}.png", pnginfo=info)
    settings = {"z_step": 2, **OPTICS}
    recipe = {"format": "napari-sparse-recon recipe", "version": 2, "function": "retrieve_phase", "settings": settings}
    result = sr.run_recipe(recipe, tmp_path)
    # A gamma that is not stated lowers the contrast as an offset would, and the optics make up for that too.
    assert mass_share(result.data, phase_of(cell(2.5))) == pytest.approx(1, abs=0.07)
    assert ("phase.gamma_unknown" in codes(result)) != stated
    assert ("phase.offset_estimated" in codes(result)) != stated


@pytest.mark.parametrize("seed", [131, 98, 1003])
def test_the_focus_of_a_lens_is_not_put_where_it_looks_like_an_absorber(seed):
    truth, stack, options, _ = thick_case(seed)
    result = sr.retrieve_phase(stack, refine="never", **options)
    middle = 0 if "z" in options else options["z_step"] * (len(stack) - 1) / 2
    assert result.recipe["settings"]["focus"] == pytest.approx(middle, abs=1.5)
    assert mass_share(result.data, truth) == pytest.approx(1, abs=0.1)


def test_a_lens_whose_focus_is_not_reached_is_warned_of():
    result = sr.retrieve_phase(recorded(6, np.linspace(7, 19, 5), 0.15), z_step=3, refine="never", **OPTICS)
    assert "phase.focus_not_reached" in codes(result)


@pytest.mark.parametrize(
    ("height", "condenser", "z", "positions"),
    [(2.5, 0.4, range(7, 12), {"z": [0, 1, 2, 3, 4]}), (1.5, 0.35, range(-15, -8), {"z_step": 1})],
)
def test_planes_that_an_open_condenser_has_blurred_are_not_taken_for_a_cell_in_focus(height, condenser, z, positions):
    result = sr.retrieve_phase(recorded(height, z, condenser, points=96), refine="never", **positions, **OPTICS)
    assert "phase.focus_not_reached" in codes(result)
    assert result.recipe["settings"]["focus"] == pytest.approx(-z[0] - 0.4, abs=2)
    assert result.recipe["settings"]["na_illumination"] == pytest.approx(condenser, rel=0.2)


@pytest.mark.parametrize("z", [(-1, 6), (-5, 2)])
def test_a_focus_near_the_end_of_the_stack_is_not_doubted(z):
    result = sr.retrieve_phase(recorded(2.5, range(*z), 0.4, points=48), z_step=1, refine="never", **OPTICS)
    assert result.recipe["settings"]["focus"] == pytest.approx(-z[0] - 0.4, abs=0.5)
    assert not codes(result)


@pytest.mark.parametrize(("z", "is_one_sided"), [([4, 6], True), ([-7, -5], True), ([-2, 2], False)])
def test_two_planes_on_one_side_of_the_focus_ask_for_it(z, is_one_sided):
    result = sr.retrieve_phase(recorded(2.5, z, 0.3, points=48), z_step=z[1] - z[0], **OPTICS)
    assert ("phase.focus_unknown" in codes(result)) == is_one_sided


def lit_obliquely(height, turns):
    """The light's phase makes so many turns across the padded field. Four are 2.6° off the axis."""
    z, truth = np.linspace(-20, 20, 7), phase_of(cell(height))
    field = np.exp(1j * (np.pad(truth, 32) + 2 * np.pi * turns * np.arange(160) / 160))
    images = defocus(field, z, pixel_size=0.3, na=0.7)[:, 32:-32, 32:-32]
    return truth, np.random.default_rng(0).poisson(5000 * images), {"z": z, **OPTICS}


@pytest.mark.parametrize("remove_tilt", [True, False])
def test_oblique_light_casts_no_clouds_beside_a_cell(remove_tilt):
    truth, stack, options = lit_obliquely(6, 4)
    result = sr.retrieve_phase(stack, remove_tilt=remove_tilt, **options)
    tilt = 0 if remove_tilt else 2 * np.pi * 4 * np.arange(96) / 160
    assert np.std(result.data - truth - tilt) < (0.03 if remove_tilt else 0.1)
    assert not codes(result)


def test_a_refinement_that_is_undone_is_warned_of():
    _, stack, options = lit_obliquely(6, 8)
    result = sr.retrieve_phase(stack, **options, na_illumination=0, correct_drift=False)
    assert "refinement lost height, and was undone" in result.notes
    assert "phase.too_thick" in codes(result)


def test_the_shading_of_a_large_field_does_not_spoil_the_transparent_round():
    sample, more = defocused_cell(), [(0, 640)] * 2
    stack, truth = np.pad(sample.image.data[1:6], [(0, 0), *more], "symmetric"), np.pad(sample.truth, more, "symmetric")
    result = sr.retrieve_phase(stack, z_step=2, wavelength=0.55, pixel_size=0.107, na=0.8, na_illumination=0, offset=0)
    assert np.std(result.data - truth) < 0.1
    assert result.iterations < 70


@pytest.mark.parametrize("way", [1, -1])
def test_a_rim_that_bends_its_light_past_the_objective_is_warned_of_unless_it_is_refined(way):
    truth, stack, options, condenser = thick_case(2014)
    result = sr.retrieve_phase(stack[::way], **options, na_illumination=condenser, refine="never")
    assert mass_share(result.data, truth) < 0.8
    assert codes(result) in (["phase.steep_rim"], ["phase.too_thick"])


@pytest.mark.parametrize(
    "seed", [64, 4028, 4036], ids=["a steep rim", "a lens like a wide condenser", "a cell like a camera's offset"]
)
def test_full_propagation_finds_the_mass_and_the_condenser_where_the_linear_model_is_misled(seed):
    truth, stack, options, condenser = thick_case(seed)
    result = sr.retrieve_phase(stack, **options)
    assert mass_share(result.data, truth) == pytest.approx(1, abs=0.1)
    assert result.recipe["settings"]["na_illumination"] == pytest.approx(condenser, rel=0.15)
    assert not codes(result)


def test_a_refinement_that_stays_a_turn_too_low_is_warned_of():
    truth, stack, options, _ = thick_case(1025)
    result = sr.retrieve_phase(stack, **options, na_illumination=0)
    assert mass_share(result.data, truth) < 0.8
    assert codes(result) in (["phase.poor_fit"], ["phase.too_thick"])
