"""The refractive index of cells in depth, against a multi-slice simulation."""

from functools import cache

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.calibration import CalibratedImage, Optics
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.phase.optics import PhaseMicroscope
from napari_sparse_recon.methods.refractive_index.method import IndexRetrieval
from napari_sparse_recon.methods.refractive_index.transfer import slice_transfer
from tests.contract import difference
from tests.methods.phase.thick import WATER, WAVELENGTH, through_focus
from tests.methods.refractive_index.scenes import SLICE, cells_in_depth, correlation, imaged, index_scene
from tests.spoiling import fine_stack


@cache
def scene(seed=7):
    return index_scene(seed, planes=28, size=72, count=2, points=32)


def solved(stack=None, **options):
    return sr.retrieve_index(scene().stack() if stack is None else stack, **scene().options | options)


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_matrix_gives_the_contrast_of_two_faint_gratings_at_different_depths():
    pixel, frequency, planes = 0.2, 3 / 32, np.arange(9)
    index = np.zeros((9, 32, 32), np.float32)
    index[2], index[7] = 1e-3 * np.cos(2 * np.pi * frequency * np.arange(32)) * [[1], [-0.5]]
    light = through_focus(index, SLICE * (planes - 4), 1.0, 0.5, pixel, SLICE, 400, WATER)
    measured = np.fft.rfft(light[:, 0] - light[:, 0].mean(0))[:, 3].real / 16
    microscope = PhaseMicroscope(pixel, *(pixel / WAVELENGTH * each for each in (WATER, 1.0, 0.5)))
    (matrix,) = slice_transfer(microscope, np.array([frequency]), planes, planes, SLICE)
    assert difference(matrix @ (2 * np.pi / WAVELENGTH * SLICE * index[:, 0, 0]), measured) < 0.02


@pytest.mark.parametrize("seed", [6, 7, 8], ids=["air", "water", "oil"])
def test_the_default_finds_the_cells_their_mass_and_the_condenser_whichever_way_z_runs(seed):
    truth, options, way = scene(seed).truth, scene(seed).options, (-1) ** seed
    result = sr.retrieve_index(scene(seed).stack()[::way], **options | {"na_illumination": None})
    assert correlation(result.data[::way], truth) > 0.9
    assert result.data.sum() == pytest.approx(truth.sum(), rel=0.15)
    assert result.data.min() == 0
    assert result.recipe["settings"]["na_illumination"] == pytest.approx(options["na_illumination"], rel=0.08)
    assert not codes(result)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"method": "hdtv"}, 0.92),
        ({"method": "huber"}, 0.92),
        ({"method": "huber", "form": "multiplicative", "max_iter": 12}, 0.85),
        ({"method": "student-t"}, 0.92),
        ({"method": "tikhonov"}, 0.75),
    ],
    ids=str,
)
def test_each_prior_finds_them(options, least):
    assert correlation(solved(sign="keep", **options).data, scene().truth) > least


def test_without_the_bound_a_bubble_lies_below_the_medium():
    index = cells_in_depth(np.random.default_rng(0), 48, 0.2, 6, 1, -0.02)
    bubble = imaged(index, 20, 0.4, 0.75, 1.0, 0.2, 0.4, points=16)
    result = sr.retrieve_index(bubble.stack(), **bubble.options, nonnegative=False, sign="keep")
    assert correlation(result.data, bubble.truth) > 0.9
    assert result.data.min() == pytest.approx(bubble.truth.min(), rel=0.4)


def test_a_cell_that_the_frame_or_a_mask_cuts_keeps_most_of_its_index():
    column = int(scene().truth.sum((0, 1)).argmax())
    kept = np.s_[..., :column] if column > 36 else np.s_[..., column:]
    mask, truth = np.zeros((72, 72)), scene().truth[kept]
    mask[kept] = 1
    for volume in (solved(scene().stack()[kept]).data, solved(mask=mask).data[kept]):
        assert correlation(volume, truth) > 0.9
        assert volume.sum() == pytest.approx(truth.sum(), rel=0.25)


def test_a_plane_from_elsewhere_is_left_out_and_its_slice_is_still_found():
    stack = scene().stack()
    stack[14] = stack[3]
    result = solved(stack, data_weights=True, residual=True)
    assert "plane 14 does not match the others, and was left out" in result.notes
    assert np.flatnonzero(result.extras["data_weights"].min((1, 2)) == 0).tolist() == [14]
    assert correlation(result.data[14], scene().truth[14]) > 0.92
    assert result.extras["residual"].std() == pytest.approx(5000**-0.5, rel=0.25)


def test_tiles_agree_with_the_whole():
    wide = np.tile(scene().light[4:-4], (1, 1, 5))
    wide[..., 144:] = 1  # so that a tile is empty
    job = Job.create(IndexRetrieval(), np.random.default_rng(0).poisson(5000 * wide), scene().options, "ZYX")
    whole, run = Run(job).execute(), Run(job, memory="58MB")
    tiled = run.execute()
    assert run.progress.pieces > 1
    assert difference(tiled.data, whole.data) < 0.05
    assert codes(tiled) == codes(whole) == []


def test_segment_weighs_the_cells_of_a_file_in_the_specimens_own_depths(tmp_path):
    np.save(tmp_path / "stack.npy", scene(6).stack())
    first = {"function": "retrieve_index", "settings": scene(6).options}
    recipe = {"format": "napari-sparse-recon recipe", "version": 2, "function": "segment", "settings": {}}
    table = sr.run_recipe(recipe | {"before": [first]}, tmp_path / "stack.npy").extras["table"]
    voxel, truth = 0.4 * WATER * 0.2**2, scene(6).truth
    assert len(table) == 2
    assert table["dry mass (pg)"].sum() == pytest.approx(truth.sum() * voxel / 0.19, rel=0.25)
    assert table["volume (µm³)"].sum() == pytest.approx(np.sum(truth > truth.max() / 5) * voxel, rel=0.3)


def test_the_dry_mass_of_a_block_is_its_excess_index_times_its_volume_over_the_increment():
    labels = np.zeros((6, 8, 8), int)
    labels[1:3, 2:7, 2:6] = 1
    table = sr.measure(labels, 1.335 + 0.038 * labels, spacing=(2, 0.5, 0.5), is_index=True)
    assert table["dry mass (pg)"] == pytest.approx([20 * 0.038 / 0.19], rel=1e-4)
    with pytest.raises(ValueError, match="three spacings"):
        sr.measure(labels[1], labels[1], spacing=0.5, is_index=True)


@pytest.mark.parametrize(
    ("change", "options", "code"),
    [
        (np.copy, {"z_step": 400}, "index.coarse_steps"),
        (np.copy, {"pixel_size": 6.5}, "index.poor_fit"),
        (np.copy, {"na_illumination": 0.2}, "phase.condenser_differs"),
        (lambda stack: [np.roll(plane, j // 2, 1) for j, plane in enumerate(stack)], {}, "index.leaning"),
        (lambda stack: np.random.default_rng(0).poisson(5000, stack.shape), {}, "phase.no_specimen"),
    ],
)
def test_a_mistake_is_warned_of(change, options, code):
    assert codes(solved(np.array(change(scene().stack())), sign="keep", max_iter=1, tol=0, **options)) == [code]


@pytest.mark.parametrize("planes", [np.s_[:8], np.s_[14:]], ids=["before", "within"])
def test_a_stack_that_ends_before_or_within_the_cells_is_warned_of(planes):
    assert codes(sr.retrieve_index(scene(6).stack()[planes], **scene(6).options)) == ["index.cut_off"]


@pytest.mark.parametrize("planes", [np.s_[:10], np.s_[-10:]], ids=["before", "after"])
def test_a_stack_that_misses_a_cell_in_a_tight_frame_is_warned_of(planes):
    index = np.pad(cells_in_depth(np.random.default_rng(1), 40, 0.25, 5, 1), [(0, 0), (8, 8), (8, 8)])
    missed = imaged(index, 34, 0.35, 0.75, 1.0, 0.25, 0.4, points=96).part(planes, np.s_[8:-8], np.s_[8:-8])
    assert not missed.truth.any()
    assert codes(sr.retrieve_index(missed.stack(), **missed.options, max_iter=1, tol=0)) == ["index.cut_off"]


def test_a_whole_cell_near_the_end_of_a_stack_is_not_warned_of():
    near = fine_stack(np.random.default_rng(201))
    assert not sr.retrieve_index(near.data, **near.options).warnings


@pytest.mark.parametrize(
    ("size", "excess", "condenser", "code"),
    [(56, 0.02, 0.1, "narrow_condenser"), (56, 0.045, 0.3, "too_dense"), (96, 0.06, 0.3, "too_strong")],
)
def test_a_specimen_or_a_condenser_beyond_the_model_is_warned_of(size, excess, condenser, code):
    index = cells_in_depth(np.random.default_rng(0), size, 0.25, 8, 1, excess)
    beyond = imaged(index, 24, condenser, 0.75, 1.0, 0.25, 0.4, points=16)
    assert codes(sr.retrieve_index(beyond.stack(), **beyond.options | {"na_illumination": None})) == [f"index.{code}"]


def test_uneven_planes_are_warned_of_and_too_few_or_too_many_refused():
    method, optics = IndexRetrieval(), Optics(z_positions=(0, 0.4, 0.8, 2))
    image = CalibratedImage(np.zeros((4, 8, 8)), "ZYX", (0.4, 0.2, 0.2), ("µm",) * 3, optics)
    (warning,) = method.doubt_file(image, method.settings.parse(scene().options), ())
    assert warning.code == "index.uneven_steps"
    for planes in (7, 401):
        with pytest.raises(ValueError, match="8 to 400 planes"):
            solved(np.ones((planes, 8, 8)))
