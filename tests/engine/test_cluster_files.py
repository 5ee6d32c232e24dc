"""Files on a loopback cluster, whose workers read and write them."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
import tifffile

from napari_sparse_recon import read_image, run_recipe
from napari_sparse_recon.engine.batches.batch import Batch
from napari_sparse_recon.engine.batches.items import plan_batch
from napari_sparse_recon.engine.batches.request import Request
from napari_sparse_recon.engine.execution.control import BackgroundThread
from napari_sparse_recon.engine.recipes.recipe import parse_recipe
from napari_sparse_recon.engine.storage.disk_store import DiskStore, Origin
from napari_sparse_recon.io import lazy
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from napari_sparse_recon.methods import all_methods
from tests.engine.test_cluster import busy_threads, wait_for
from tests.engine.test_run import box_mean, noise
from tests.io.test_tiff import ome_xml
from tests.local_cluster import local_cluster
from tests.toy import Toy

pytestmark = pytest.mark.xdist_group("cluster")

SERIES = noise(12, 30, 40)
SERIES[[3, 7], 0, 0] = -200
ONLY_HERE = Path("/proc/self/cwd")
"""Every process finds its own working folder there, as if each were another machine."""


class MeetingToy(Toy):
    """Signs the folder `meeting` with its worker, and waits there for company."""

    def __init__(self, meeting, company):
        self.meeting, self.company = meeting, company

    def iterate(self, frame, plan):
        (self.meeting / str(distributed.get_worker().id)).touch()
        wait_for(lambda: len(list(self.meeting.iterdir())) >= self.company)
        return super().iterate(frame, plan)


class DyingToy(Toy):
    """Its process is killed once, in the middle of writing a chunk."""

    def __init__(self, mark):
        self.mark = mark

    def iterate(self, frame, plan):
        if frame.data[0, 0] == SERIES[5, 0, 0] and not self.mark.exists():
            self.mark.touch()
            Path.replace = os.replace = lambda *_: psutil.Process().kill()
        return super().iterate(frame, plan)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def address(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster.scheduler_address


@pytest.fixture
def source(tmp_path):
    write_image(tmp_path / "in.ome.zarr", stored_image(SERIES, "TYX", {"Y": 0.3, "X": 0.3}))
    return tmp_path / "in.ome.zarr"


@pytest.fixture
def meeting(tmp_path, monkeypatch, toy_recipe):
    """Makes the toy wait until so many workers are solving at once."""
    (folder := tmp_path / "meeting").mkdir()
    return lambda company: monkeypatch.setitem(all_methods(), "toy", MeetingToy(folder, company)) or folder


@contextmanager
def no_pixels_here():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy._Guarded, "__getitem__", lambda *_: pytest.fail("the caller read pixels"))
        yield


def assert_same(result, local):
    np.testing.assert_array_equal(result.data, local.data)
    for attribute in ("recipe", "history", "converged", "notes", "warnings"):
        assert getattr(result, attribute) == getattr(local, attribute)


def batch_of(recipe, folder, address, **more):
    parsed = parse_recipe(recipe)
    return Batch(Request(parsed, scheduler=address, **more), plan_batch(parsed, [folder], folder / "out"))


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.ome.tif"])
def test_workers_read_and_write_tiles_themselves_and_the_result_equals_a_local_one(
    tmp_path, toy_recipe, source, address, name
):
    recipe, options = toy_recipe(zoom=2), {"mask": SERIES[0]}
    local = run_recipe(recipe, source, output=tmp_path / "local" / name, memory=40_000, options=options)
    with no_pixels_here():
        result = run_recipe(recipe, source, output=tmp_path / name, memory=40_000, options=options, scheduler=address)
    assert_same(result, local)
    assert result.warnings[0].startswith("At T=3, T=7")
    assert not list(tmp_path.glob(".*"))


def test_workers_make_the_pyramid(tmp_path, toy_recipe, source, address):
    run_recipe(toy_recipe(zoom=32), source, output=tmp_path / "out.zarr", scheduler=address)
    finest, (_, coarsest) = (image := read_image(tmp_path / "out.zarr")).data, image.coarser
    expected = np.asarray(finest)[:, :28].reshape(len(SERIES), 7, 4, -1, 4).mean((2, 4))
    np.testing.assert_allclose(coarsest[:, :7], expected, atol=1e-4)


def test_a_table_is_measured_on_the_workers_too(tmp_path, toy_recipe, source, address):
    recipe = toy_recipe(method="kmeans") | {"function": "segment"}
    run_recipe(recipe, source, output=tmp_path / "local.zarr")
    with no_pixels_here():
        run_recipe(recipe, source, output=tmp_path / "remote.zarr", scheduler=address)
    assert (tmp_path / "remote.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="It needs /proc.")
@pytest.mark.parametrize("hidden", ["input", "output"])
def test_files_out_of_the_workers_reach_are_relayed_with_a_note(
    tmp_path, toy_recipe, source, address, monkeypatch, hidden
):
    monkeypatch.chdir(tmp_path)
    given, output = ONLY_HERE / source.name if hidden == "input" else source, Path("out.zarr")
    result = run_recipe(
        toy_recipe(), given, output=(ONLY_HERE if hidden == "output" else tmp_path) / output, scheduler=address
    )
    np.testing.assert_allclose(result.data, box_mean(SERIES, "TYX"), atol=1e-4)
    assert result.notes[-1].startswith("the pixels passed through this machine, because a worker cannot")
    assert hidden in result.notes[-1]


def test_a_worker_killed_while_it_writes_leaves_no_torn_chunk(tmp_path, toy_recipe, source, address, monkeypatch):
    local = run_recipe(toy_recipe(), source, output=tmp_path / "local.zarr")
    monkeypatch.setitem(all_methods(), "toy", DyingToy(tmp_path / "killed"))
    with distributed.Client(address, set_as_default=False) as client:
        before = set(client.run(os.getpid).values())
        assert_same(run_recipe(toy_recipe(), source, output=tmp_path / "out.zarr", scheduler=address), local)
        assert not all(map(psutil.pid_exists, before))
    files = [
        {p.relative_to(tmp_path / name) for p in (tmp_path / name).rglob("*")} for name in ("out.zarr", "local.zarr")
    ]
    assert files[0] == files[1]


def test_stop_frees_the_workers_and_the_run_resumes_from_their_pieces(tmp_path, toy_recipe, source, address):
    seen, output, recipe = [], tmp_path / "out.zarr", toy_recipe(delay=0.005)

    def stop_at_the_fourth(iterate):
        seen.append(iterate.position["T"])
        np.testing.assert_allclose(iterate.data, box_mean(SERIES[seen[-1]], "YX"), atol=1e-4)
        if len(seen) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_recipe(recipe, source, output=output, scheduler=address, callback=stop_at_the_fourth)
    with distributed.Client(address, set_as_default=False) as client:
        wait_for(lambda: not busy_threads(client))
    (tmp_path / ".out.zarr.partial" / "image" / "0" / str(seen[0]) / "0" / "0").write_bytes(b"torn")
    result = run_recipe(recipe, source, output=output, scheduler=address, callback=stop_at_the_fourth)
    assert set(seen[4:]) == set(range(len(SERIES))) - set(seen[1:3])
    np.testing.assert_allclose(result.data, box_mean(SERIES, "TYX"), atol=1e-4)


@pytest.mark.parametrize("output", [None, "out.zarr"])
def test_all_of_ten_workers_that_arrive_late_get_work(tmp_path, toy_recipe, meeting, output):
    write_image(tmp_path / "in.zarr", stored_image(series := noise(60, 8, 8), "TYX"))
    signed = meeting(10)
    with local_cluster(0, processes=False) as late:
        how = {"output": output and tmp_path / output, "scheduler": late.scheduler_address}
        work = BackgroundThread(lambda: run_recipe(toy_recipe(), tmp_path / "in.zarr", **how))
        wait_for(lambda: late.scheduler.tasks)
        late.scale(1)
        wait_for(lambda: any(signed.iterdir()))
        late.scale(10)
        assert work.wait(150)
    assert work.error is None
    np.testing.assert_allclose(work.value.data, box_mean(series, "TYX"), atol=1e-5)


def test_an_adaptive_cluster_grows_from_zero(tmp_path, toy_recipe, meeting):
    write_image(tmp_path / "in.zarr", stored_image(series := noise(60, 8, 8), "TYX"))
    meeting(4)
    with local_cluster(0, processes=False) as adaptive:
        adaptive.adapt(minimum=0, maximum=4, interval="100ms", wait_count=20)
        result = run_recipe(
            toy_recipe(), tmp_path / "in.zarr", output=tmp_path / "out.zarr", scheduler=adaptive.scheduler_address
        )
    np.testing.assert_allclose(result.data, box_mean(series, "TYX"), atol=1e-5)


@pytest.mark.parametrize(
    "is_reachable",
    [True, pytest.param(False, marks=pytest.mark.skipif(sys.platform != "linux", reason="It needs /proc."))],
)
def test_the_files_of_a_batch_run_side_by_side(tmp_path, toy_recipe, address, meeting, monkeypatch, is_reachable):
    (folder := tmp_path / "in").mkdir()
    for index, frame in enumerate(SERIES[:6]):
        write_image(folder / f"{index}.tif", stored_image(frame, "YX"))
    (folder / "6.tif").touch()
    monkeypatch.chdir(folder)
    meeting(2)
    batch = batch_of(toy_recipe(), folder if is_reachable else ONLY_HERE, address)
    if is_reachable:
        monkeypatch.setattr(Request, "open", lambda *_: pytest.fail("the caller opened a file"))
    reports = {report.item.source.stem: report for report in batch.execute()}
    assert (reports["6"].message, bool(reports["3"].warnings), batch.fraction) == (
        "6.tif cannot be read: it is empty.",
        True,
        1,
    )
    for index, frame in enumerate(SERIES[:6]):
        assert ("passed through this machine" in reports[str(index)].message) != is_reachable
        np.testing.assert_allclose(
            read_image(folder / "out" / f"{index}_toy.ome.tif").data, box_mean(frame, "YX"), atol=1e-4
        )
    assert len(list((folder / "out").iterdir())) == 6


def test_a_worker_waits_for_a_file_that_an_earlier_attempt_still_holds(tmp_path, toy_recipe, cluster, address):
    write_image(tmp_path / "a.tif", stored_image(SERIES[0], "YX"))
    batch = batch_of(toy_recipe(), tmp_path, address)
    with DiskStore(batch.items[0].output, overwrite=False).claimed({}, Origin("", "")):
        work = BackgroundThread(batch.execute)
        wait_for(lambda: any(worker.executing for worker in cluster.scheduler.workers.values()))
        assert not work.wait(1)
    assert work.wait(120)
    assert [report.state for report in work.value] == ["done"]


def test_a_set_of_files_has_one_result_under_its_first_name(tmp_path, toy_recipe, address):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>' for z in range(3)
    )
    sizes = 'DimensionOrder="XYZCT" Type="float" SizeX="40" SizeY="30" SizeZ="3" SizeC="1" SizeT="1"'
    for z in range(3):
        described = ome_xml(
            f'<Image ID="Image:0"><Pixels {sizes}>{planes}</Pixels></Image>', identity=f'UUID="urn:uuid:{z}"'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", SERIES[z], description=described, metadata=None)
    reports = batch_of(toy_recipe(), tmp_path, address).execute()
    assert sorted((report.item.source.name[0], report.state) for report in reports) == [
        ("0", "done"),
        ("1", "part of a set"),
        ("2", "part of a set"),
    ]


@pytest.mark.parametrize(("data", "axes"), [(SERIES, "TYX"), (noise(2, 60, 80)[:1], "TYX")])
def test_a_batchs_one_long_series_or_large_frame_is_shared_among_the_workers(
    tmp_path, toy_recipe, address, meeting, data, axes
):
    (folder := tmp_path / "in").mkdir()
    write_image(folder / "a.ome.zarr", stored_image(data, axes))
    meeting(2)
    with no_pixels_here():
        (report,) = batch_of(toy_recipe(), folder, address, memory=80_000).execute()
    assert report.state == "done", report.message
    np.testing.assert_allclose(read_image(report.item.output).data, box_mean(data, axes), atol=1e-4)
