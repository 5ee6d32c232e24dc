"""Nothing that happens to a run's files gives a wrong result that passes for a finished one."""

import dask.array
import numpy as np
import pytest
import tifffile
import zarr

from napari_sparse_recon import read_image, run_recipe
from napari_sparse_recon.engine.batches import file_run
from napari_sparse_recon.engine.storage.disk_store import Origin
from tests.engine.test_file_run import NAMES, Counter
from tests.engine.test_run import box_mean, noise

SERIES = noise(12, 20, 24) + 10


def once_at(frame, action):
    pending = [action]

    def callback(iterate):
        if iterate.position["T"] == frame and pending:
            pending.pop()()

    return callback


@pytest.fixture
def source(tmp_path):
    zarr.open(tmp_path / "in.zarr", mode="w", shape=SERIES.shape, chunks=(1, 20, 24), dtype="f4")[:] = SERIES
    return tmp_path / "in.zarr"


def assert_right(result):
    np.testing.assert_allclose(result.data, box_mean(SERIES, "TYX"), rtol=1e-5)


@pytest.mark.parametrize("opened", [lambda path: path, zarr.open, read_image])
@pytest.mark.parametrize("name", [None, "out.ome.tif"])
def test_an_input_that_is_moved_ends_the_run_which_resumes_when_it_is_back(tmp_path, toy_recipe, source, opened, name):
    call = {"axes": "TYX", "output": name and tmp_path / name}
    with pytest.raises((OSError, ValueError), match=r"in\.zarr"):
        run_recipe(toy_recipe(), opened(source), callback=once_at(3, lambda: source.rename(tmp_path / "away")), **call)
    (tmp_path / "away").rename(source)
    assert_right(run_recipe(toy_recipe(), opened(source), **call))


@pytest.mark.parametrize("opened", [lambda path: path, dask.array.from_zarr])
def test_nothing_is_kept_of_a_run_whose_input_lost_a_chunk(tmp_path, toy_recipe, source, opened):
    chunk, call = source / "c/11/0/0", {"axes": "TYX", "output": tmp_path / "out.ome.tif"}
    with pytest.raises(OSError, match="the input changed during the run"):
        run_recipe(toy_recipe(), opened(source), callback=once_at(3, lambda: chunk.rename(tmp_path / "away")), **call)
    (tmp_path / "away").rename(chunk)
    assert_right(run_recipe(toy_recipe(), opened(source), **call))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("frame", [0, 5, 11])
def test_an_output_folder_that_is_moved_publishes_nothing(tmp_path, toy_recipe, name, frame):
    call = {"axes": "TYX", "output": tmp_path / "out" / name}
    with pytest.raises((OSError, ValueError)):
        run_recipe(
            toy_recipe(), SERIES, callback=once_at(frame, lambda: (tmp_path / "out").rename(tmp_path / "b")), **call
        )
    assert not list(tmp_path.glob(f"*/{name}"))
    assert_right(run_recipe(toy_recipe(), SERIES, **call))


@pytest.mark.parametrize("name", NAMES)
def test_a_piece_that_is_deleted_during_the_run_is_missed_and_solved_again(tmp_path, toy_recipe, name):
    call, chunk = {"axes": "TYX", "output": tmp_path / name}, tmp_path / f".{name}.partial/image/0/0/0/0"
    with pytest.raises(OSError, match="1 of its 12 pieces"):
        run_recipe(toy_recipe(), SERIES, callback=once_at(11, chunk.unlink), memory=30_000, **call)
    assert_right(run_recipe(toy_recipe(), SERIES, callback=(counter := Counter()), **call))
    assert counter.begun == 1


def lose_a_chunk(path):
    (path / "0/3/0/0").unlink()


def tear_a_chunk(path):
    (path / "0/3/0/0").write_bytes(b"torn")


def blank_some_bytes(path):
    with tifffile.TiffFile(path) as file:
        start = file.pages[3].dataoffsets[0]
    with path.open("rb+") as file:
        file.seek(start)
        file.write(bytes(8))


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize(
    ("name", "harm"), [(NAMES[0], lose_a_chunk), (NAMES[0], tear_a_chunk), (NAMES[1], blank_some_bytes)]
)
def test_a_damaged_result_is_not_done_and_overwriting_repairs_it(tmp_path, toy_recipe, name, harm, dtype):
    call = {"axes": "TYX", "output": tmp_path / name, "dtype": dtype}
    large = np.tile(SERIES, (1, 40, 40))[:4]  # so that each frame has a chunk of its own
    run_recipe(toy_recipe(max_iter=2), large, **call)
    first = np.asarray(run_recipe(toy_recipe(max_iter=2), large, callback=Counter(1), **call).data)
    harm(tmp_path / name)
    with pytest.raises(FileExistsError, match="damaged or edited"):
        run_recipe(toy_recipe(max_iter=2), large, **call)
    np.testing.assert_array_equal(run_recipe(toy_recipe(max_iter=2), large, overwrite=True, **call).data, first)


def test_overwriting_solves_again_and_another_release_is_not_done(tmp_path, toy_recipe, monkeypatch):
    call = {"axes": "TYX", "output": tmp_path / "out.ome.tif"}
    run_recipe(toy_recipe(), SERIES, **call)
    run_recipe(toy_recipe(), SERIES, overwrite=True, callback=(counter := Counter()), **call)
    assert counter.begun == len(SERIES)
    monkeypatch.setattr(file_run, "Origin", lambda recipe, input: Origin(recipe, input, "99"))
    with pytest.raises(FileExistsError, match="from another release"):
        run_recipe(toy_recipe(), SERIES, **call)


def test_no_path_that_a_run_reads_is_written(tmp_path, toy_recipe, source):
    mask, earlier = tmp_path / "mask.ome.tif", tmp_path / "earlier.ome.tif"
    tifffile.imwrite(mask, np.ones(SERIES.shape[1:], np.float32))
    run_recipe(toy_recipe(), SERIES, axes="TYX", output=earlier)
    (tmp_path / "link.ome.tif").symlink_to(mask)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for output in (mask, tmp_path / "link.ome.tif", earlier, source, source / "inside.ome.zarr"):
        with pytest.raises(ValueError, match="would overwrite the input"):
            run_recipe(earlier, zarr.open(source), options={"mask": mask}, output=output, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
