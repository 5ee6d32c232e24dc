import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.superres.forward import ScanSampling
from napari_sparse_recon.methods.superres.method import SuperResolution
from napari_sparse_recon.methods.superres.repeats import MovedSampling, find_motion
from napari_sparse_recon.samples.retina import simulate_retina

RETINA = simulate_retina((160, 224), seed=5)
ROWS, COLUMNS = np.indices((160, 224))
MOVES = [(-5, 1.3, 0.01), (1.7, -2.4, 0), (0, 0, 0), (2.4, 0.7, -0.01), (-3.2, 3, 0.005)]
"""Down, across and tilt, in fine pixels."""


def binned(image):
    return image.reshape(40, 4, 56, 4).mean((1, 3), dtype=np.float32)


def moved(image, down, across, tilt):
    return ndimage.map_coordinates(image, [ROWS + down + tilt * COLUMNS, COLUMNS + across], order=1, mode="nearest")


def repeats(retina=RETINA):
    rng = np.random.default_rng(0)
    return np.array([binned(replace(retina, reflectivity=moved(retina.reflectivity, *m)).scan(rng)) for m in MOVES])


def middle_run(frames):
    job = Job.create(SuperResolution(), frames, {"factor": 4, "neighbors": 2, "domain": "log"}, "TYX")
    return Run(job, region={"T": range(2, 3), "Y": range(40), "X": range(56)})


def middle(frames):
    return middle_run(frames).execute().data[0]


def error(image):
    return np.std(image - RETINA.truth())


FRAMES = repeats()


@cache
def alone():
    return sr.super_resolve(FRAMES[2], factor=4, domain="log").data


def test_the_moved_sampling_is_a_shift_and_a_mean_and_has_an_adjoint():
    smooth = ndimage.gaussian_filter(RETINA.truth(), 2)
    down = (2.3 + 0.01 * (4 * np.arange(56) + 1.5)) / 4
    sampling = MovedSampling(ScanSampling((4, 4), (0, 0), False), (40, 56), down, -1.4 / 4)
    np.testing.assert_allclose(sampling(smooth)[:-2, 1:], binned(moved(smooth, 2.3, -1.4, 0.01))[:-2, 1:], atol=1)
    assert np.vdot(sampling(smooth), FRAMES[0]) == pytest.approx(np.vdot(smooth, sampling.adjoint(FRAMES[0])), rel=1e-4)


@pytest.mark.parametrize("move", [MOVES[0], (17.5, -13.2, -0.03)])
def test_motion_is_found_to_a_fraction_of_a_fine_pixel(move):
    truth, sampling = RETINA.truth(), ScanSampling((4, 4), (0, 0), False)
    frame = binned(moved(truth, *move)) + np.random.default_rng(0).normal(0, 8, (40, 56)).astype(np.float32)
    found = find_motion(frame, np.ones(frame.shape, bool), truth, sampling)
    for ramp, allowed in ((ROWS, 0.3), (COLUMNS, 0.5)):
        ramp = ramp.astype(np.float32)
        assert np.sqrt(np.mean((found(ramp) - binned(moved(ramp, *move)))[8:-8, 8:-8] ** 2)) < allowed


def test_repeats_gain_two_decibels_within_the_memory_estimate():
    run = middle_run(FRAMES)
    plan = run.prepare()[0]
    middle(FRAMES[:3])  # compiles the kernels
    tracemalloc.start()
    result = run.execute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(result.data[0]) < 10 ** (-2 / 20) * error(alone())
    assert peak < run.job.method.memory(FRAMES.shape, run.job.settings, plan)
    assert any("neighbours' pixels matched" in note for note in result.notes)
    assert not result.warnings


def test_repeats_separate_level_lines_that_one_frame_cannot():
    lines = sum(np.exp(-0.5 * ((ROWS - at) / 0.8) ** 2) for at in (68, 74))
    chart = replace(RETINA, reflectivity=20 * (abs(ROWS - 80) < 50) * (1 + 15 * lines))
    frames = repeats(chart)

    def contrast(image):
        return image[[68, 74]].mean() - image[71].mean()

    assert contrast(sr.super_resolve(frames[2], factor=4, domain="log").data) < 0.2 * contrast(chart.truth())
    assert contrast(middle(frames)) > 0.45 * contrast(chart.truth())


@pytest.mark.parametrize("kind", ["copies", "other eyes", "blinks", "missing"])
def test_neighbours_that_are_no_repeats_do_no_harm(kind):
    frames = {
        "copies": FRAMES[[2] * 5],
        "other eyes": repeats(simulate_retina((160, 224), seed=9, swelling=1.3)),
        "blinks": np.tile(FRAMES[:, :8], (1, 5, 1)),
        "missing": np.full_like(FRAMES, np.nan),
    }[kind]
    frames[2] = FRAMES[2]
    assert error(middle(frames)) < 1.05 * error(alone())


def test_a_stretch_that_does_not_match_is_dropped_and_a_lesion_in_one_frame_stays_in_it():
    frames, (own, other) = FRAMES.copy(), (np.hypot(ROWS - 22, COLUMNS - at) <= 4 for at in (150, 190))
    frames[[0, 4], :, :20] = np.roll(frames[[0, 4], :, :20], 6, axis=1)
    frames[2] += 70 * binned(own)
    frames[1] += 70 * binned(other)
    result = middle(frames)
    excess = result - RETINA.truth()
    assert np.std(excess[:, :80]) < 0.95 * np.std((alone() - RETINA.truth())[:, :80])
    assert excess[own].mean() > 0.55 * 70
    assert excess[ndimage.binary_dilation(other, iterations=4)].max() < 0.15 * 70


@pytest.mark.parametrize(
    ("shape", "factor"), [((3, 12, 16), (1, 3)), ((2, 4, 4), 2), ((3, 2, 9), 2), ((1, 9, 9), 1), ((2, 9, 8, 3), (3, 1))]
)
def test_every_frame_of_a_small_series_gets_a_result(shape, factor):
    frames = np.random.default_rng(0).normal(100, 5, shape)
    axes = "TYXS"[: len(shape)]
    result = sr.super_resolve(frames, factor=factor, neighbors=1, axes=axes).data
    assert result.shape == (shape[0], *np.multiply(shape[1:3], factor))
    assert abs(result - 100).max() < 25
    assert not sr.super_resolve(np.zeros(shape), factor=factor, neighbors=1, axes=axes).data.any()
