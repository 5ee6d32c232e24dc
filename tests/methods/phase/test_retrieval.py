"""Each test recovers a known phase from images that the brute-force simulation made."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from tests.methods.phase.simulation import OPTICS, bump, defocus

Z = [-4, -1, 0, 1, 4]
TRUTH = bump()


def counts(images, photons=2e4):
    return np.random.default_rng(0).poisson(photons * images)


def stack_of(phase=TRUTH, z=Z, **optics):
    return counts(defocus(np.exp(1j * phase), z, **optics))


def error(result, truth=TRUTH):
    """The offset is not forgiven: the background must be at zero."""
    return np.sqrt(np.mean((result.data - truth) ** 2))


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    ("method", "bound"),
    [
        ("transfer-tv", 0.01),
        ("composite-tv", 0.04),
        ("composite-tikhonov", 0.04),
        ("tie-tv", 0.06),
        ("tie-tikhonov", 0.06),
    ],
)
def test_every_method_recovers_radians(method, bound, boundary):
    assert error(sr.retrieve_phase(stack_of(), z=Z, method=method, boundary=boundary, **OPTICS)) < bound


@pytest.mark.parametrize("z", [[0, 2], [2, 0], [-2, 2], [1, 3], [3, 0.5, 0, -2], [0, -3, 3, 1], [-2, 0, 0, 2]])
def test_planes_may_come_in_any_number_spacing_and_order(z):
    result = sr.retrieve_phase(stack_of(z=z), z=z, **OPTICS)
    assert result.recipe["settings"]["focus"] == 0
    assert error(result) < 0.03


def test_refinement_recovers_a_thick_absorbing_cell_that_the_linear_model_cannot():
    thick = bump(height=4)
    stack = counts(defocus(np.exp((1j - 0.05) * thick), Z))
    refined = sr.retrieve_phase(stack, z=Z, residual=True, **OPTICS)
    linear = sr.retrieve_phase(stack, z=Z, residual=True, refine="never", **OPTICS)
    assert error(refined, thick) < min(0.04, error(linear, thick) / 3)
    assert refined.extras["residual"].std() < 2 / np.sqrt(2e4) < linear.extras["residual"].std()


def test_the_residual_of_a_weak_specimen_is_the_photon_noise():
    residual = sr.retrieve_phase(stack_of(TRUTH / 20), z=Z, residual=True, **OPTICS).extras["residual"]
    assert residual.shape == (5, 96, 96)
    assert residual.std() == pytest.approx(2e4**-0.5, rel=0.1)


def test_an_open_condenser_is_modelled():
    detail = TRUTH * (1 + 2 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=TRUTH.shape), 2))
    stack = stack_of(detail, na=0.6, na_illumination=0.25)
    told = sr.retrieve_phase(stack, z=Z, na=0.6, na_illumination=0.25, **OPTICS)
    assert error(told, detail) < min(0.02, error(sr.retrieve_phase(stack, z=Z, na=0.6, **OPTICS), detail))


def test_an_immersion_medium_is_modelled():
    stack = stack_of(na=1.2, medium_index=1.5)
    assert error(sr.retrieve_phase(stack, z=Z, na=1.2, medium_index=1.5, **OPTICS)) < 0.015


def test_the_answer_does_not_depend_on_the_unit_of_length():
    expected = sr.retrieve_phase(stack_of(), z=Z, **OPTICS).data
    doubled = sr.retrieve_phase(stack_of(), z=np.multiply(Z, 2), wavelength=1.1, pixel_size=0.4)
    assert error(doubled, expected) < 1e-3


@pytest.mark.parametrize("focus", [2.0, 5.0, 6.0])
def test_the_focus_is_found_on_or_between_planes(focus):
    result = sr.retrieve_phase(stack_of(z=2 * np.arange(5) - focus), z_step=2, **OPTICS)
    assert result.recipe["settings"]["focus"] == pytest.approx(focus, abs=0.3)
    assert error(result) < 0.02


def test_stage_positions_far_from_zero_work_and_the_focus_can_be_overridden():
    stage = np.add(Z, 1200.0)
    assert sr.retrieve_phase(stack_of(), z=stage, **OPTICS).recipe["settings"]["focus"] == pytest.approx(1200, abs=0.2)
    assert sr.retrieve_phase(stack_of(), z=stage, focus=1201, **OPTICS).recipe["settings"]["focus"] == 1201


def test_sign_follows_z_positions_but_a_bare_step_puts_the_specimen_on_top():
    backwards = stack_of(z=[2, 0, -2])
    pit = sr.retrieve_phase(backwards, z=[-2, 0, 2], **OPTICS)
    assert error(pit, -TRUTH) < 0.02
    assert [warning.code for warning in pit.warnings] == ["phase.below_background"]
    assert error(sr.retrieve_phase(backwards, z=[-2, 0, 2], sign="flip", **OPTICS)) < 0.02
    assert error(sr.retrieve_phase(backwards, z_step=2, **OPTICS)) < 0.02
    assert error(sr.retrieve_phase(backwards, z_step=2, sign="keep", **OPTICS), -TRUTH) < 0.02


@pytest.mark.parametrize("method", ["transfer-tv", "composite-tv"])
def test_uneven_light_and_flicker(method):
    y, x = np.mgrid[-1:1:96j, -1:1:96j]
    light = np.exp(0.3 * x - 0.2 * (y**2 + x**2)) * np.reshape([1.1, 0.9, 1, 1.2, 0.8], (5, 1, 1))
    assert error(sr.retrieve_phase(counts(light * defocus(np.exp(1j * TRUTH), Z)), z=Z, method=method, **OPTICS)) < 0.04


def test_an_empty_field_removes_dust_that_differs_between_planes():
    dust = 1 + ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(5, 96, 96)), (0, 3, 3))
    stack = counts(dust * defocus(np.exp(1j * TRUTH), Z))
    assert error(sr.retrieve_phase(stack, z=Z, empty_field=dust, **OPTICS)) < 0.01
    assert error(sr.retrieve_phase(stack, z=Z, **OPTICS)) > 0.03


@pytest.mark.parametrize("z", [[0, 1], [-1, 0, 1]])
def test_a_dark_aperture_is_found(z):
    phase, radius = np.pad(TRUTH, 24), np.hypot(*np.mgrid[-72:72, -72:72])
    result = sr.retrieve_phase(counts(defocus((radius < 66) * np.exp(1j * phase), z)), z=z, **OPTICS)
    assert not result.data[radius > 66].any()
    assert error(result, phase) < 0.06


def test_a_mask_hides_what_is_outside_it():
    stack, mask = stack_of(), np.ones((96, 96), bool)
    mask[:12] = False
    stack[1, :12] *= 3
    assert error(sr.retrieve_phase(stack, z=Z, mask=mask, **OPTICS)) < 0.03


def test_drift_is_undone():
    phase = TRUTH * (1 + 2 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=TRUTH.shape), 2))
    drift = [(3, -2), (1, -1.5), (0, 0), (-0.5, 1), (2, 3)]
    planes = defocus(np.exp((1j - 0.1) * phase), Z)
    stack = counts(np.array([ndimage.shift(p, d, mode="nearest") for p, d in zip(planes, drift, strict=True)]))
    asked, automatic, refused = (sr.retrieve_phase(stack, z=Z, correct_drift=d, **OPTICS) for d in (True, None, False))
    assert error(asked, phase) == error(automatic, phase) < min(0.04, error(refused, phase) / 2)
    assert not automatic.warnings
    assert refused.warnings[0].startswith("The planes drift sideways by up to 3.")


def test_a_larger_weight_is_smoother():
    def roughness(**weight):
        return np.abs(np.diff(sr.retrieve_phase(stack_of(), z=Z, method="composite-tv", **weight, **OPTICS).data)).sum()

    assert (
        roughness(weight=1e-5) > roughness(weight=1e-3) == roughness(weight=2.5e-4, strength=4) > roughness(weight=0.1)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wavelength": 550}, "wavelength is in µm.*enter 0.55"),
        ({"wavelength": 5.5e-7}, "wavelength is in µm.*looks like metres"),
        ({"offset": 1e6}, "above the offset"),
        ({"offset": 9, "dark_frame": np.ones((96, 96))}, "give it or offset, not both"),
        ({"pixel_size": 0}, "pixel_size should be greater than 0"),
        ({"z": None}, "z is needed"),
        ({"z": [0, 1]}, "z lists 2 positions, but the stack has 5"),
        ({"z": [1] * 5}, "z must hold at least two different"),
        ({"na": 1.3}, "na 1.3 exceeds medium_index 1"),
        ({"mask": np.zeros((96, 96))}, "mask must be non-zero"),
        ({"empty_field": np.ones((4, 4))}, r"empty_field must have the shape \(96, 96\)"),
        ({"axes": "TYX"}, "have no Z"),
    ],
)
def test_impossible_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sr.retrieve_phase(stack_of(), **{"z": Z, **OPTICS, **options})
