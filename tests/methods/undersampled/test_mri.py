import numpy as np
import pytest
from numpy import fft

import napari_sparse_recon as sr
from napari_sparse_recon.methods.undersampled.patterns import radial_lines, variable_density
from napari_sparse_recon.metrics.reference import snr
from napari_sparse_recon.samples.undersampled import phantom, radial_kspace
from tests.numerics import reference_solver as reference

IMAGE = phantom(65)[:, 1:] * np.exp(1j * np.linspace(-1, 1, 64))
CENTRED = fft.fftshift(fft.fft2(fft.ifftshift(IMAGE), norm="ortho"))


def complex_image(result):
    return result.data * np.exp(1j * result.extras["phase"])


def test_the_sample_gains_six_decibels_over_zero_filling():
    sample = radial_kspace()
    tv, baseline = (sr.reconstruct_fourier(sample.image.data, method=name).data for name in ("tv", "zero-filled"))
    assert snr(sample.truth, tv) > snr(sample.truth, baseline) + 6


@pytest.mark.parametrize("method", ["tv", "hdtv"])
def test_the_objective_of_a_slow_solver_is_reached(method):
    rng, shape = np.random.default_rng(0), (7, 8)
    mask = fft.ifftshift(variable_density(shape, 0.6, 0))
    scene = np.pad(np.full((3, 4), 6 + 8j), 2) + rng.normal(size=shape)
    kspace, matrix = (
        fft.fft2(scene, norm="ortho"),
        reference.matrix_of(lambda x: fft.fft2(x, norm="ortho")[mask], shape),
    )
    yy, xy, xx = reference.second_differences(shape)
    turns = [(np.sin(angle), np.cos(angle)) for angle in np.arange(8) * np.pi / 8]
    groups = [(0.5 / 8, [s * s * yy + 2 * s * c * xy + c * c * xx]) for s, c in turns]
    prior = reference.huber_sum(groups if method == "hdtv" else [(0.5, reference.differences(shape))], 1e-3)
    objective, least = reference.minimize([reference.least_squares(matrix, kspace[mask]), prior], scene)
    options = {"weight": 0.5, "noise_level": 1, "corner": 1e-3, "shift": "none", "tol": 0}
    found = complex_image(sr.reconstruct_fourier(kspace, mask, method=method, **options))
    assert objective(found) == pytest.approx(least, rel=5e-3)


@pytest.mark.parametrize(
    "kspace",
    [
        CENTRED,
        fft.fft2(IMAGE, norm="ortho"),
        fft.fftshift(fft.fft2(IMAGE, norm="ortho")),
        np.stack([CENTRED.real, CENTRED.imag]),
        np.stack([CENTRED.real, CENTRED.imag], -1),
    ],
)
def test_every_usual_way_to_store_kspace_gives_the_image(kspace):
    np.testing.assert_allclose(complex_image(sr.reconstruct_fourier(kspace, method="zero-filled")), IMAGE, atol=1e-5)


def test_a_mask_zeros_a_pattern_and_an_image_all_say_the_same():
    mask = radial_lines(IMAGE.shape, 16)
    expected = sr.reconstruct_fourier(CENTRED * mask).data
    for result in (
        sr.reconstruct_fourier(CENTRED, mask),
        sr.reconstruct_fourier(CENTRED, pattern="radial", lines=16),
        sr.reconstruct_fourier(IMAGE, mask, domain="image"),
    ):
        np.testing.assert_allclose(result.data, expected, atol=5e-3)


def test_a_volume_and_separate_slices():
    volume = np.zeros((12, 24, 24), complex)
    volume[3:9, 6:16, 8:18] = 1j
    options = {"pattern": "variable-density", "fraction": 0.3}
    assert snr(np.abs(volume), sr.reconstruct_fourier(fft.fftn(volume, norm="ortho"), **options).data) > 25
    planes = fft.fft2(volume[4:6], norm="ortho")
    assert snr(np.abs(volume[4:6]), sr.reconstruct_fourier(planes, slices=True, **options).data) > 20


def test_patterns():
    assert radial_lines((9, 9), 4).sum() == 4 * 8 + 1
    mask = variable_density((64, 64), 0.25, 0)
    assert mask.mean() == 0.25
    assert mask[31:34, 31:34].all()
    assert mask[24:40, 24:40].mean() > 3 * mask[:8].mean()


def test_refusals():
    with pytest.raises(ValueError, match="imaginary"):
        sr.reconstruct_fourier(CENTRED.real)
    for mask in (np.zeros(IMAGE.shape), np.ones((8, 8))):
        with pytest.raises(ValueError, match="mask"):
            sr.reconstruct_fourier(CENTRED, mask)
