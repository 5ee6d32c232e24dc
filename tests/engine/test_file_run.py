"""`run_recipe`, and through it streaming to disk and resuming."""

import doctest
import errno
import os

import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from napari_sparse_recon import read_image, run_recipe
from napari_sparse_recon.engine.batches import file_run
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from napari_sparse_recon.io.zarr_part import ZarrPart
from tests.engine.test_run import box_mean, noise

NAMES = ["out.ome.zarr", "out.ome.tif"]
SERIES = noise(4, 30, 40)
# One tile at a time, of which a frame takes several.
TILED = 30_000


class Counter:
    """A callback that counts the pieces begun, and presses Ctrl-C at one of them."""

    def __init__(self, stop_at=None):
        self.begun, self.stop_at = 0, stop_at

    def __call__(self, iterate):
        self.begun += iterate.iteration == 1
        if self.begun == self.stop_at:
            raise KeyboardInterrupt


@pytest.fixture
def source(tmp_path):
    write_image(tmp_path / "in.ome.tif", stored_image(SERIES, "TYX", {"T": 2, "Y": 0.3, "X": 0.3}))
    return tmp_path / "in.ome.tif"


def interrupt(recipe, data, output, at=6):
    with pytest.raises(KeyboardInterrupt):
        run_recipe(recipe, data, output=output, memory=TILED, callback=Counter(at))


def test_docstring_example_runs():
    (example,) = doctest.DocTestFinder().find(run_recipe)
    assert doctest.DocTestRunner().run(example) == (0, 5)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.permutations("TCYX"),
    st.tuples(*[st.integers(1, 2)] * 2, *[st.integers(1, 30)] * 2),
    st.integers(1, 3),
    st.sampled_from(NAMES),
)
def test_any_axis_order_and_tiling_streams_to_the_same_answer(tmp_path_factory, toy_recipe, order, sizes, zoom, name):
    axes, output = "".join(order), tmp_path_factory.mktemp("streamed") / name
    data = noise(*(sizes["TCYX".index(axis)] for axis in axes))
    result = run_recipe(toy_recipe(zoom=zoom), data, axes=axes, output=output, memory=15_000)
    assert result.axes == axes
    np.testing.assert_allclose(result.data, np.repeat(box_mean(data, axes), zoom, axes.index("X")), atol=1e-5)
    assert list(output.parent.iterdir()) == [output]


@pytest.mark.parametrize("name", NAMES)
def test_the_file_has_the_finer_calibration_and_a_recipe_that_repeats_it(tmp_path, toy_recipe, source, name):
    written = run_recipe(toy_recipe(zoom=3), source, output=tmp_path / name)
    image, held = read_image(tmp_path / name), run_recipe(tmp_path / name, source)
    assert (image.axes, image.scale) == ("TYX", pytest.approx((2, 0.3, 0.1)))
    np.testing.assert_array_equal(image.data, held.data)
    for attribute in ("recipe", "history", "iterations", "converged", "notes", "warnings"):
        assert getattr(written, attribute) == getattr(held, attribute)


@pytest.mark.parametrize("name", NAMES)
def test_an_interrupted_run_leaves_no_image_and_resumes_on_the_same_tiles(tmp_path, toy_recipe, source, name):
    whole = run_recipe(
        toy_recipe(), source, output=tmp_path / "whole" / name, memory=TILED, callback=(every := Counter())
    )
    interrupt(toy_recipe(), source, output := tmp_path / name)
    assert not output.exists()
    (work,) = tmp_path.glob(".*")
    with pytest.raises(ValueError, match="cannot be read"):
        read_image(work / "image")
    with (work / "journal.jsonl").open("a") as journal:
        journal.write("[5, [0.5, 0.")
    with pytest.raises(ValueError, match="too much for the memory budget"):
        run_recipe(toy_recipe(), source, output=output, memory=TILED // 3)
    resumed = run_recipe(toy_recipe(), source, output=output, callback=(rest := Counter()))
    assert rest.begun == every.begun - 5 > len(SERIES)
    np.testing.assert_array_equal(resumed.data, whole.data)
    assert not work.exists()
    run_recipe(toy_recipe(), source, output=output, callback=lambda _: pytest.fail("it was solved again"))


@pytest.mark.parametrize("name", NAMES)
def test_pieces_that_a_power_cut_lost_or_tore_are_solved_again(tmp_path, toy_recipe, source, name):
    run_recipe(toy_recipe(), source, output=tmp_path / "whole.zarr", memory=TILED, callback=(every := Counter()))
    interrupt(toy_recipe(), source, output := tmp_path / name)
    chunks = [path for path in (tmp_path / f".{name}.partial" / "image").rglob("[0-9]*") if path.is_file()]
    lost, empty, zeroed, *sound = chunks
    assert len(sound) == 2
    lost.unlink()
    empty.write_bytes(b"")
    zeroed.write_bytes(zeroed.read_bytes()[:-40] + bytes(40))
    interrupt(toy_recipe(), source, output, at=3)
    resumed = run_recipe(toy_recipe(), source, output=output, callback=(rest := Counter()))
    assert rest.begun == every.begun - len(sound) - 2
    np.testing.assert_allclose(resumed.data, box_mean(SERIES, "TYX"), atol=1e-5)


def test_a_work_folder_that_lost_its_description_starts_afresh(tmp_path, toy_recipe, source):
    interrupt(toy_recipe(), source, output := tmp_path / "out.zarr")
    (tmp_path / ".out.zarr.partial" / "image" / "0" / ".zarray").write_bytes(b"")
    np.testing.assert_allclose(run_recipe(toy_recipe(), source, output=output).data, box_mean(SERIES, "TYX"), atol=1e-5)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot flush a folder.")
@pytest.mark.parametrize("name", NAMES)
def test_every_file_is_on_the_disk_before_the_result_gets_its_name(tmp_path, toy_recipe, source, name, monkeypatch):
    output, flushed = tmp_path / name, {False: set(), True: set()}
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed[output.exists()].add(os.fstat(descriptor).st_ino))
    run_recipe(toy_recipe(zoom=30), source, output=output, memory=10 * TILED)
    assert name.endswith("tif") or (output / "2" / "0").exists()
    assert {path.stat().st_ino for path in (output, *output.rglob("*"))} <= flushed[False]
    assert tmp_path.stat().st_ino in flushed[True]


@pytest.mark.parametrize("name", NAMES)
def test_16_bit_output_is_within_half_a_step_and_is_another_result_than_floats(tmp_path, toy_recipe, source, name):
    expected, output = box_mean(SERIES, "TYX"), tmp_path / name
    result = run_recipe(toy_recipe(), source, output=output, dtype="uint16")
    stored = tifffile.imread(output) if name.endswith("tif") else zarr.open_array(output / "0", mode="r")[:]
    assert (stored.dtype, stored.max() > 2**15, result.data.dtype) == (np.uint16, True, np.float32)
    np.testing.assert_allclose(result.data, expected, atol=expected.max() / stored.max() / 2 + 1e-6, rtol=0)
    with pytest.raises(FileExistsError, match="from another recipe"):
        run_recipe(toy_recipe(), source, output=output)
    with pytest.raises(ValueError, match="give an output too"):
        run_recipe(toy_recipe(), source, dtype="uint16")


def test_a_changed_recipe_or_input_is_not_resumed_and_loses_nothing(tmp_path, toy_recipe, source):
    interrupt(toy_recipe(), source, output := tmp_path / "out.zarr")
    with pytest.raises(ValueError, match="recipe has changed"):
        run_recipe(toy_recipe(strength=2), source, output=output)
    with pytest.raises(ValueError, match="recipe has changed"):
        run_recipe(toy_recipe(), source, output=output, options={"mask": np.ones((30, 40))})
    os.utime(source, ns=(0, 0))
    with pytest.raises(ValueError, match="input has changed"):
        run_recipe(toy_recipe(), source, output=output)
    assert (tmp_path / ".out.zarr.partial" / "journal.jsonl").read_text().count("\n") == 5
    afresh = run_recipe(toy_recipe(strength=2), source, output=output, overwrite=True)
    np.testing.assert_allclose(afresh.data, 2 * box_mean(SERIES, "TYX"), atol=1e-5)
    with pytest.raises(FileExistsError, match="from another recipe"):
        run_recipe(toy_recipe(), source, output=output)


def test_one_changed_value_of_an_array_or_chunk_of_a_zarr_is_noticed(tmp_path, toy_recipe):
    data = SERIES.copy()
    write_image(tmp_path / "in.zarr", stored_image(data, "TYX"))
    for given_input, name in ((data, "a.zarr"), (tmp_path / "in.zarr", "b.zarr")):
        interrupt(toy_recipe(), given_input, tmp_path / name)
    data[3, 29, 39] += 1
    (tmp_path / "in.zarr" / "0" / "0" / "0" / "0").unlink()
    for given_input, name in ((data, "a.zarr"), (tmp_path / "in.zarr", "b.zarr")):
        with pytest.raises(ValueError, match="input has changed"):
            run_recipe(toy_recipe(), given_input, output=tmp_path / name)


def test_a_disk_that_fills_up_is_told_and_the_run_resumes(tmp_path, toy_recipe, source, monkeypatch):
    write, room = ZarrPart.write, iter(range(3))

    def write_until_full(*arguments):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ZarrPart, "write", write_until_full)
        with pytest.raises(OSError, match=r"out\.tif cannot be written: no space left on device"):
            run_recipe(toy_recipe(), source, output=tmp_path / "out.tif")
    assert not (tmp_path / "out.tif").exists()
    result = run_recipe(toy_recipe(), source, output=tmp_path / "out.tif", callback=(rest := Counter()))
    assert rest.begun == 1
    np.testing.assert_allclose(result.data, box_mean(SERIES, "TYX"), atol=1e-5)


def test_a_run_that_ends_while_assembling_its_tiff_solves_nothing_again(tmp_path, toy_recipe, source, monkeypatch):
    def write_half(path, _):
        path.write_bytes(b"II*")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("napari_sparse_recon.engine.storage.assembly.write_tiff", write_half)
        with pytest.raises(OSError, match="no space left"):
            run_recipe(toy_recipe(), source, output=tmp_path / "out.tif")
    assert not (tmp_path / "out.tif").exists()
    result = run_recipe(toy_recipe(), source, output=tmp_path / "out.tif", callback=lambda _: pytest.fail("solved"))
    np.testing.assert_allclose(result.data, box_mean(SERIES, "TYX"), atol=1e-5)


def test_a_result_larger_than_the_disk_is_refused_before_any_work(tmp_path, toy_recipe, monkeypatch):
    monkeypatch.setattr(file_run.RecipeInput, "fingerprint", lambda _: "")
    with pytest.raises(OSError, match=r"needs 3\.55 PiB of disk"):
        run_recipe(toy_recipe(), dask.array.zeros((1000, 10**6, 10**6), chunks=(1, -1, -1)), output=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_two_runs_cannot_write_one_output(tmp_path, toy_recipe, source):
    refusals = []

    def start_another(_):
        if not refusals:
            with pytest.raises(OSError, match="being written by another run") as refusal:
                run_recipe(toy_recipe(), source, output=tmp_path / "out.zarr")
            refusals.append(refusal)

    result = run_recipe(toy_recipe(), source, output=tmp_path / "out.zarr", memory=TILED, callback=start_another)
    assert refusals
    np.testing.assert_allclose(result.data, box_mean(SERIES, "TYX"), atol=1e-5)


def test_neither_the_input_nor_a_stranger_is_overwritten(tmp_path, toy_recipe, source):
    with pytest.raises(ValueError, match="would overwrite the input"):
        run_recipe(toy_recipe(), source, output=source, overwrite=True)
    (tmp_path / "out.tif").write_text("mine")
    with pytest.raises(FileExistsError, match="already exists"):
        run_recipe(toy_recipe(), source, output=tmp_path / "out.tif")


def test_axes_come_from_the_caller_then_the_file_then_the_recipe(tmp_path, toy_recipe, source):
    recipe = toy_recipe() | {"axes": "CYX"}
    tifffile.imwrite(tmp_path / "plain.tif", SERIES, photometric="minisblack")
    assert run_recipe(recipe, tmp_path / "plain.tif").axes == "CYX"
    assert run_recipe(recipe, SERIES[0]).axes == "YX"
    recorded = run_recipe(recipe, read_image(source))
    assert (recorded.axes, recorded.notes[0]) == ("TYX", "axes TYX as the file records, not the recipe's CYX")
    run_recipe(recipe, source, axes="zyx", output=tmp_path / "out.tif")
    assert read_image(tmp_path / "out.tif").units == ("", "µm", "µm")


def test_a_file_fills_in_what_the_recipe_leaves_out_and_a_difference_is_noted(tmp_path, toy_recipe):
    write_image(tmp_path / "a.tif", stored_image(1 + SERIES, "ZYX", {"Z": 2, "Y": 0.3, "X": 0.3}))
    recipe = toy_recipe(method="tie-tikhonov", wavelength=0.5, pixel_size=0.2) | {"function": "retrieve_phase"}
    result = run_recipe(recipe, tmp_path / "a.tif")
    assert (result.recipe["settings"]["z_step"], result.recipe["settings"]["pixel_size"]) == (2, 0.2)
    assert "The pixel_size that was asked for differs from the file's (0.2 µm, not 0.3 µm)" in result.warnings[0]


def test_an_array_too_large_for_the_recipe_must_be_given_again(toy_recipe, monkeypatch):
    monkeypatch.setattr("napari_sparse_recon.engine.recipes.recipe.LARGEST_ARRAY", 100)
    first = run_recipe(toy_recipe(), SERIES, options=(options := {"mask": SERIES[0]}))
    with pytest.raises(ValueError, match="mask was too large to include"):
        run_recipe(first.recipe, SERIES)
    np.testing.assert_array_equal(run_recipe(first.recipe, SERIES, options=options).data, first.data)
