"""Rounded cells, DIC and pictures with a gamma, against a multi-slice simulation."""

from functools import cache

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import napari_sparse_recon as sr
from napari_sparse_recon.samples.cells import dic_cells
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
