"""Every method is right away from a random unit that is spoilt in a random way, and says what it left out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import transform

import napari_sparse_recon as sr
from napari_sparse_recon.samples.cells import PIXEL, PLANES, WAVELENGTH, defocus_stack, simulate_cells
from tests.methods.phase.simulation import OPTICS, cells, defocus
from tests.spoiling import SCENES, body, judge, loses_data, rms, unspoilt

SEED = 5


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.xdist_group("spoilt")
def test_each_unit_may_be_spoilt_and_unspoilt_data_are_kept_whole(name):
    scene, clean = unspoilt(name, SEED)
    assert not clean.warnings
    assert not loses_data(clean)
    verdicts = [judge(name, SEED, seed, unit) for seed, unit in enumerate(scene.units)]
    wrong = [verdict for verdict in verdicts if not verdict.is_right]
    assert all(verdict.is_warned_of for verdict in wrong), wrong
    assert len(wrong) <= len(verdicts) // 4, wrong


@pytest.mark.parametrize(
    ("name", "where", "value", "told"),
    [
        ("deconvolve", np.s_[[30, 70]], 0, "2 spoilt rows left out, the first at 30"),
        ("retrieve_phase", np.s_[2], "torn", "plane 2 does not match the others, and was left out"),
        ("reconstruct_sinogram", np.s_[:, 9], 1e6, "1 spoilt projection left out, the first at 9"),
        ("reconstruct_fourier", np.s_[27, 50], 30, "1 spoilt sample left out"),
    ],
)
@pytest.mark.xdist_group("spoilt")
def test_the_notes_and_the_weights_show_what_was_left_out_unless_that_is_turned_off(name, where, value, told):
    scene, _ = unspoilt(name, SEED)
    data = scene.data.copy()
    data[where] = np.roll(data[where], 30, 0) if value == "torn" else value
    expected = (scene.data != 0).astype(np.float32)
    expected[where] = 0
    screened = replace(scene, data=data, options=scene.options | {"data_weights": True}).solve()
    assert told in screened.notes
    np.testing.assert_array_equal(screened.extras["data_weights"], expected)
    plain = replace(scene, data=data, options=scene.options | {"skip_outliers": False}).solve()
    assert rms(plain.data - scene.truth) > 1.5 * rms(screened.data - scene.truth)


@pytest.mark.parametrize("middle", [np.zeros_like, lambda frame: 30 * frame, lambda frame: frame / 20])
def test_a_series_is_planned_on_a_frame_that_is_like_the_others(middle):
    scene, alone = unspoilt("deconvolve", SEED)
    frames = np.stack([scene.data, middle(scene.data), scene.data])
    np.testing.assert_array_equal(sr.deconvolve(frames, axes="TYX", **scene.options).data[0], alone.data)


def test_a_psf_with_its_origin_in_the_corner_is_the_same_psf():
    scene, _ = unspoilt("deconvolve", SEED)
    psf, image = np.exp(-np.sum((np.mgrid[:24, :25] - 12) ** 2, 0) / 4.5), scene.data[:48, :48]
    np.testing.assert_allclose(sr.deconvolve(image, np.fft.ifftshift(psf)).data, sr.deconvolve(image, psf).data)
    assert "corner" not in sr.deconvolve(image, psf[11:, 11:]).notes[0]


@pytest.mark.parametrize("offset", [1000, 32768])
def test_the_optics_show_an_offset_that_the_noise_of_a_small_stack_cannot(offset):
    light = np.random.default_rng(0).poisson(8000 * defocus(np.exp(1j * cells(96)), np.arange(-6, 7, 2), na=0.7))
    result = sr.retrieve_phase(offset + np.rint(light / 4), z_step=2, na=0.7, **OPTICS)
    assert [warning.code for warning in result.warnings] == ["phase.offset_estimated"]
    assert result.recipe["settings"]["offset"] == pytest.approx(offset, abs=250)


@pytest.mark.parametrize("factor", [1, 1.5])
def test_the_height_of_strong_cells_is_not_taken_for_an_offset(factor):
    stack = defocus_stack(simulate_cells(seed=3, count=14, side=224))
    offset, options = (factor - 1) * np.median(stack), {"wavelength": WAVELENGTH, "pixel_size": PIXEL, "na": 0.5}
    result = sr.retrieve_phase(stack + offset, z=PLANES, refine="never", **options)
    assert result.recipe["settings"]["offset"] == pytest.approx(offset, rel=0.2)


def test_a_tilted_axis_is_followed_through_a_stack():
    rng, angles = np.random.default_rng(0), np.arange(60) * 3.0
    sinogram = transform.radon(body(rng, 64), angles)
    stack = np.array([np.roll(sinogram, shift, 0) for shift in (-2, 0, 1)]) + rng.normal(0, 0.1, (3, 64, 60))
    result = sr.reconstruct_sinogram(stack, angles, axes="ZYX", method="back-projection")
    expected = transform.iradon(sinogram, angles)
    assert max(rms(each - expected) for each in result.data) < 0.05


def test_a_bead_in_few_projections_is_not_taken_for_zingers():
    bead = 0.2 * body(np.random.default_rng(0), 64)
    bead[12, 40] = 30
    assert not loses_data(sr.reconstruct_sinogram(transform.radon(bead, np.arange(20) * 9.0), method="back-projection"))


@pytest.mark.parametrize(("values", "scale"), [("line-integrals", 3), ("line-integrals", 100), ("counts", 5000.5)])
def test_a_pipe_that_is_cut_on_both_sides_is_not_taken_for_counts(values, scale):
    rng, radius = np.random.default_rng(0), np.hypot(*np.mgrid[-48:48, -48:48])
    solid = 0.2 * body(rng, 96) + (3 * (np.abs(radius - 42) < 3) if values == "line-integrals" else radius < 45)
    lines = transform.radon(ndimage.gaussian_filter(solid, 0.7), np.arange(90) * 2.0)[14:-14]
    lines /= lines.max()
    given = scale * lines + rng.normal(0, scale / 300, lines.shape)
    given = 1.1 * rng.poisson(scale * np.exp(-2 * lines)) if values == "counts" else given
    assert (
        sr.reconstruct_sinogram(given, method="back-projection", angle_axis="X").recipe["settings"]["values"] == values
    )


@pytest.mark.parametrize(("order", "axes"), [((0, 1, 2), "CYX"), ((1, 2, 0), "YXC")])
def test_coils_may_come_first_or_last(order, axes):
    y, x = np.mgrid[:48, :48] / 48
    coils = body(np.random.default_rng(0), 48) * np.exp(
        [-2 * (y - a) ** 2 + 5j * b * x for a in (0, 1) for b in (-1, 1)]
    )
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (1, 2)), norm="ortho"), (1, 2))
    result = sr.reconstruct_fourier(kspace.transpose(order), method="zero-filled")
    assert result.axes == axes
    np.testing.assert_allclose(result.extras["combined"], np.linalg.norm(coils, axis=0), atol=1e-4)


def test_spurious_vectors_leave_a_volume():
    scene, _ = unspoilt("denoise_flow volume", SEED)
    rng = np.random.default_rng(0)
    spurious = rng.random(scene.data.shape[1:]) < 0.03
    result = sr.denoise_flow(np.where(spurious, rng.uniform(-8, 8, scene.data.shape), scene.data))
    assert np.mean(result.extras["replaced"] == spurious) > 0.995
    assert rms(result.data - scene.truth) < 0.04


def test_a_spoilt_line_in_the_middle_of_k_space_is_named():
    scene, _ = unspoilt("reconstruct_fourier", SEED)
    data = scene.data.copy()
    data[30] = np.roll(data[30], 5)
    (warning,) = replace(scene, data=data).solve().warnings
    assert "row 30 of k-space" in warning


@pytest.mark.parametrize("where", [np.s_[7, 4, 19], np.s_[15, 10, 16], np.s_[0]])
def test_one_wild_vector_or_an_outer_plane_of_a_flow_volume_is_replaced(where):
    scene, clean = unspoilt("denoise_flow volume", SEED)
    data, expected = scene.data.copy(), np.zeros(scene.data.shape[1:], bool)
    data[:, *np.index_exp[where]] += 3
    expected[where] = True
    result = replace(scene, data=data).solve()
    np.testing.assert_array_equal(result.extras["replaced"], expected)
    assert rms((result.data - scene.truth)[:, ~expected]) < 1.3 * rms(clean.data - scene.truth)


@pytest.mark.parametrize(("where", "told"), [(np.s_[:, 40], "1 spoilt column"), (np.s_[62:66], "4 spoilt rows")])
def test_a_bright_line_is_no_cell_and_joins_none(where, told):
    scene, clean = unspoilt("segment", SEED)
    data = scene.data.copy()
    data[where] += 400
    result = replace(scene, data=data).solve()
    assert told in " ".join(result.notes)
    assert result.data.max() == clean.data.max()
    assert np.mean((result.data > 0) != (clean.data > 0)) < 0.01


def test_a_saturated_a_scan_does_not_make_the_grain_of_the_others_seem_faint():
    scene, clean = unspoilt("super_resolve", SEED)
    data = scene.data.copy()
    data[:, 70] += 300
    errors = [rms((each.data - scene.truth)[:, :120]) for each in (replace(scene, data=data).solve(), clean)]
    assert errors[0] < 1.2 * errors[1]
