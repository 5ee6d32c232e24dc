"""Colours and time: chromatic shift, drift, bleaching and neighbours."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods import find_method
from tests.methods.deconvolution.scenes import error

SIGMA, FWHM, OFFSET = 1.4, 1.4 * 2.3548, 100
INSIDE = np.s_[..., 10:-10, 10:-10]
PLACES = np.random.default_rng(0).uniform(-10, 170, (420, 2))


def spots(places, sigma, size=96):
    """Each has a sum of 1, wherever it lies between the pixels."""
    rows, columns = (np.exp(-0.5 * ((np.arange(size) - line[:, None]) / sigma) ** 2) for line in np.transpose(places))
    return rows.T @ columns / (2 * np.pi * sigma**2)


def series(drift, photons=150, light=1, added=0, size=96):
    """The truth in the first frame, and the frames."""
    frames = np.array([3 + photons * spots(PLACES + step, np.hypot(1.2, SIGMA), size) for step in drift])
    counts = np.random.default_rng(1).poisson(frames * np.reshape(light, (-1, 1, 1)) + added)
    return 3 + photons * spots(PLACES, 1.2, size), (OFFSET + counts).astype(np.float32)


def solved(frames, axes="TYX", **options):
    return sr.deconvolve(frames, axes=axes, fwhm=FWHM, **options)


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_a_typed_chromatic_shift_is_undone_at_no_cost(method):
    truth, image = series([(0, 0), (1.75, -1.66)], photons=3000)
    first, second = solved(image, "CYX", method=method, shift_y=[0, 1.75], shift_x=[0, -1.66]).data[INSIDE] - OFFSET
    assert np.abs(phase_cross_correlation(first, second, upsample_factor=50, normalization=None)[0]).max() < 0.07
    assert error(second, truth[INSIDE]) < 1.1 * error(first, truth[INSIDE])


def test_drift_is_reported_and_undone():
    drift = np.cumsum([(0, 0), (0.6, -1.3), (2.2, 0.4), (-0.3, -2.5), (0.9, -0.8)], axis=0)
    truth, frames = series(drift, photons=1000)
    result = solved(frames, correct_drift=True)
    np.testing.assert_allclose(result.extras["drift"], drift, atol=0.1)
    first, *later = (error(frame - OFFSET, truth[INSIDE]) for frame in result.data[INSIDE])
    assert max(later) < 1.15 * first
    assert not result.warnings


def test_drift_that_cannot_be_measured_is_warned_of():
    with pytest.warns(sr.ReconstructionWarning):
        result = solved(series(np.zeros((4, 2)), photons=0)[1], correct_drift=True)
    assert "deconvolution.drift_unknown" in [warning.code for warning in result.warnings]
    assert not result.extras["drift"].any()


def test_bleaching_is_undone_but_a_flash_stays():
    light, flash = np.exp(-np.arange(8) / 8), np.where(np.arange(8) == 4, 1.5, 1)
    frames = series(np.zeros((8, 2)), photons=2000, light=light * flash)[1]
    sums = (solved(frames, correct_bleaching=True, offset=OFFSET).data - OFFSET).sum((1, 2))
    np.testing.assert_allclose(sums / (frames[0] - OFFSET).sum(), flash, rtol=0.03)


@pytest.mark.parametrize(("lost", "first"), [(0, 1), (2, 0)])
def test_bleaching_is_undone_across_a_frame_that_is_missing(lost, first):
    frames = series(np.zeros((6, 2)), photons=2000, light=np.exp(-np.arange(6) / 5))[1]
    frames[lost] = np.nan
    sums = (solved(frames, correct_bleaching=True, offset=OFFSET).data - OFFSET).sum((1, 2))
    np.testing.assert_allclose(np.delete(sums, lost), (frames[first] - OFFSET).sum(), rtol=0.03)


def test_neighbours_gain_on_a_dim_series_that_drifts():
    truth, frames = series(np.outer(np.arange(-2, 3), (0.8, -0.6)))
    alone, joined = (error(solved(frames, neighbors=n).data[2][INSIDE] - OFFSET, truth[INSIDE]) for n in (0, 2))
    assert joined < 0.75 * alone


@pytest.mark.parametrize("shown", [np.ones(5), np.arange(5) == 2], ids=["vesicles", "flashes"])
def test_what_moves_or_flashes_keeps_its_contrast_and_leaves_no_ghost(shown):
    marks = np.array([spots([(y, 28 + 10 * time) for y in range(12, 90, 12)], SIGMA) for time in range(5)])
    still = solved(series(np.zeros((5, 2)))[1], neighbors=2).data[2]
    frames = series(np.zeros((5, 2)), added=400 * marks * shown[:, None, None])[1]
    alone, joined = (
        (solved(frames, neighbors=n).data - still)[:, marks[2] > marks[2].max() / 2].mean(1) for n in (0, 2)
    )
    assert joined[2] > 0.85 * alone[2]
    assert np.abs(joined[[0, 1, 3, 4]]).max() < 0.05 * alone[2]


def test_tiles_of_a_corrected_series_match_the_whole():
    frames = series(np.outer(np.arange(3), (1.4, -2.3)), photons=1000, light=(1, 0.9, 0.82), size=160)[1]
    options = {"fwhm": FWHM, "neighbors": 1, "correct_drift": True, "correct_bleaching": True, "shift_x": 1.3}
    job = Job.create(find_method("deconvolve"), np.tile(frames, 2), options | {"relative_magnification": 1.01}, "TYX")
    tiled = Run(job, memory="4MB")
    assert error(tiled.execute().data - OFFSET, Run(job).execute().data - OFFSET) < 0.03
    assert tiled.progress.pieces > len(frames)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"neighbors": 1}, "neighbors needs a time series"),
        ({"correct_drift": True}, "correct_drift needs a time series"),
        ({"shift_x": 120, "pixel_size": 0.5}, "larger than the image"),
    ],
)
def test_impossible_corrections_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        solved(ndimage.gaussian_filter(np.random.default_rng(0).random((30, 30)), 1), "YX", **options)
