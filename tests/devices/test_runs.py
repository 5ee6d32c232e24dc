"""Whole runs on a device: its memory, several of them, Stop, files, the command line and a cluster."""

import threading
import time
from dataclasses import replace
from unittest import mock

import distributed
import numpy as np
import pytest
import tifffile
import torch
from click.testing import CliRunner

import napari_sparse_recon as sr
from napari_sparse_recon.cli import main
from napari_sparse_recon.engine.execution import dispatch
from napari_sparse_recon.engine.execution.control import BackgroundThread, Stopped
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods import find_method
from napari_sparse_recon.methods.deconvolution.method import Deconvolution
from napari_sparse_recon.numerics import devices
from napari_sparse_recon.numerics.devices import Device
from tests.contract import difference
from tests.devices.test_contracts import widefield
from tests.local_cluster import local_cluster
from tests.methods.deconvolution.scenes import gaussian, observe, specimen
from tests.methods.deconvolution.test_series import series
from tests.methods.phase import test_contract as phase
from tests.toy import Toy

IMAGE = observe(specimen(260, 300), gaussian(1.3, 1.3))[1].astype(np.float32)
SERIES = np.stack([IMAGE[:60, :70]] * 4) * np.arange(1, 5, dtype=np.float32)[:, None, None]
PHASE_STACK, PHASE_OPTIONS = phase.TestPhase().example()


@pytest.fixture
def frames_solved(monkeypatch):
    """The sizes of the frames that deconvolution finishes setting up. Those over `limit` run out of memory."""

    class Sizes(list):
        limit = np.inf

    sizes, iterate = Sizes(), Deconvolution.iterate

    def limited(self, frame, plan):
        if frame.data.size > sizes.limit and frame.device != devices.CPU:
            frame.data[...] = np.nan  # as a method may
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        sizes.append(frame.data.size)
        return iterate(self, frame, plan)

    monkeypatch.setattr(Deconvolution, "iterate", limited)
    return sizes


def test_tiles_fit_the_free_memory_of_the_device(device_name, frames_solved, monkeypatch):
    expected = sr.deconvolve(IMAGE, fwhm=3, residual=True, upsample=2, upsample_axis="Y", device="cpu")
    monkeypatch.setattr(Device, "free_memory", lambda _: 12_000_000)
    seen = []
    result = sr.deconvolve(
        IMAGE, fwhm=3, residual=True, upsample=2, upsample_axis="Y", device=device_name, callback=seen.append
    )
    assert len(frames_solved) > 2
    assert difference(result.data, expected.data) < 0.01
    assert difference(result.extras["residual"], expected.extras["residual"]) < 0.1
    assert "cut into tiles that fit the device's memory" in result.notes
    np.testing.assert_array_equal(seen[-1].data, result.data)


def test_channels_with_their_own_optics_are_tiled_on_a_device_within_the_tiles_of_a_budget(
    device_name, frames_solved, tmp_path
):
    wide = np.hstack([IMAGE, IMAGE[:, ::-1]])  # mirrored, since no PSF explains a tear
    channels = np.stack([wide, wide[::-1]])
    optics = {"na": 1.4, "wavelength": [0.46, 0.6], "pixel_size": 0.065}
    expected = sr.deconvolve(channels, axes="CYX", device="cpu", **optics)
    frames_solved.limit = 0.9 * IMAGE.size
    result = sr.run_recipe(expected.recipe, channels, output=tmp_path / "a.zarr", memory="12MB", device=device_name)
    assert "cut into tiles that fit the device's memory" in result.notes
    assert difference(np.asarray(result.data), expected.data) < 0.01


def test_a_tile_on_the_device_keeps_its_neighbours_its_time_and_its_place(device_name, frames_solved):
    frames = np.tile(series(np.outer(np.arange(3), (1.4, -2.3)), photons=1000, size=160)[1], 2)
    options = {"axes": "TYX", "fwhm": 3.3, "neighbors": 1, "correct_drift": True, "relative_magnification": 1.02}
    expected = sr.deconvolve(frames, device="cpu", **options)
    frames_solved.limit = 0.6 * frames.size
    result = sr.deconvolve(frames, device=device_name, **options)
    assert "cut into tiles that fit the device's memory" in result.notes
    assert difference(result.data - 100, expected.data - 100) < 0.03


def test_running_out_of_memory_retries_with_smaller_tiles(device_name, frames_solved):
    frames_solved.limit = IMAGE.size / 2
    result = sr.deconvolve(IMAGE, fwhm=3, device=device_name)
    assert 1 < len(frames_solved) <= 6
    assert difference(result.data, sr.deconvolve(IMAGE, fwhm=3, device="cpu").data) < 0.01


@pytest.mark.parametrize(("boundary", "reason"), [("open", "smallest tiles"), ("periodic", "cannot be tiled")])
def test_what_no_tile_can_fit_is_an_error_that_says_what_to_do(device_name, frames_solved, boundary, reason):
    frames_solved.limit = 0
    with pytest.raises(ValueError, match=f"ran out of memory on {device_name}.*{reason}.*choose the device cpu"):
        sr.deconvolve(IMAGE, fwhm=3, boundary=boundary, device=device_name)


def test_another_error_of_pytorch_is_not_taken_for_lack_of_memory(device_name, monkeypatch):
    monkeypatch.setattr(Deconvolution, "iterate", lambda *_: torch.ones(2) + torch.ones(3))
    with pytest.raises(RuntimeError, match="must match"):
        sr.deconvolve(IMAGE, fwhm=3, device=device_name)


@pytest.fixture
def two_gpus(monkeypatch):
    """They are both PyTorch's CPU."""
    gpus = [Device("cuda:0", "nvidia", "Model"), Device("cuda:1", "nvidia", "Model")]
    monkeypatch.setattr(devices, "_gpus", lambda: gpus)
    monkeypatch.setattr(Device, "free_memory", lambda _: 10**9)
    monkeypatch.setattr(Device, "release_memory", lambda _: None)
    monkeypatch.setattr(Device, "put", lambda self, array: torch.tensor(array) if self.address else array)
    return gpus


class MeetingToy(Toy):
    """No frame is solved until so many are under way."""

    has_gpu_path = True

    def __init__(self, together):
        self.barrier, self.devices = threading.Barrier(together, timeout=60), []

    def iterate(self, frame, plan):
        self.devices.append(frame.device.address)
        self.barrier.wait()
        return super().iterate(frame, plan)


@pytest.mark.parametrize(("name", "expected"), [("cuda", ["cuda:0", "cuda:1"] * 2), ("cuda:1", ["cuda:1"] * 4)])
def test_each_gpu_has_two_pieces_under_way(two_gpus, name, expected):
    toy = MeetingToy(2 * len(set(expected)))
    result = Run(Job.create(toy, SERIES, {}, "TYX"), device=name).execute()
    assert sorted(toy.devices) == sorted(expected)
    assert f"solved on {name} (Model)" in result.notes


def test_pieces_that_do_not_fit_a_gpu_together_take_turns(two_gpus, monkeypatch):
    class CountingToy(Toy):
        has_gpu_path, under_way, most = True, 0, 0

        def iterate(self, frame, plan):
            self.under_way += 1
            time.sleep(0.05)
            self.most, self.under_way = max(self.most, self.under_way), self.under_way - 1
            return super().iterate(frame, plan)

    toy = CountingToy()
    monkeypatch.setattr(Device, "free_memory", lambda _: 3 * toy.memory(SERIES.shape[1:], None, None))
    result = Run(Job.create(toy, SERIES, {}, "TYX"), device="cuda:0").execute()
    assert toy.most == 1
    assert not any("tiles" in note for note in result.notes)


def test_a_gpu_that_is_not_there_is_named_with_those_that_are(two_gpus):
    with pytest.raises(ValueError, match="cuda:2 is missing: this machine has cuda:0, cuda:1"):
        sr.deconvolve(IMAGE, fwhm=3, device="cuda:2")


@pytest.mark.skipif(torch.cuda.is_available(), reason="it is about a machine without one")
def test_a_missing_gpu_is_an_error_that_says_what_to_install():
    with pytest.raises(ValueError, match=r"cuda is missing: .*install"):
        sr.despeckle(IMAGE, device="cuda")


def test_auto_takes_only_a_proven_kind_of_gpu_and_only_for_a_large_frame(two_gpus, frames_solved, monkeypatch):
    def where(image):
        return sr.deconvolve(image, fwhm=3, boundary="periodic", max_iter=2).notes[-1]

    monkeypatch.setattr(dispatch, "_LEAST_FOR_A_GPU", IMAGE.size)
    monkeypatch.setattr(devices.shutil, "which", lambda name: name)
    assert (where(IMAGE), where(IMAGE[1:])) == ("solved on cuda (Model)", "solved on the CPU")
    frames_solved.limit = 0
    assert where(IMAGE) == "solved on the CPU, for lack of GPU memory"
    frames_solved.limit, two_gpus[:] = np.inf, [Device("cuda:0", "amd", "Model")]
    assert where(IMAGE) == "solved on the CPU"


@pytest.mark.parametrize(
    ("broken", "name", "error"),
    [
        (Device, "put", RuntimeError("no kernel image is available")),
        (devices, "_gpus", OSError("a library is missing")),
    ],
    ids=["an old card", "a broken PyTorch"],
)
def test_auto_leaves_a_gpu_that_does_not_work(two_gpus, monkeypatch, broken, name, error):
    monkeypatch.setattr(devices.shutil, "which", lambda name: name)
    monkeypatch.setattr(devices, "_can_compute", devices._can_compute.__wrapped__)
    assert devices.find_devices("auto") == two_gpus
    monkeypatch.setattr(broken, name, mock.Mock(side_effect=error))
    assert devices.find_devices("auto") == [devices.CPU]


def test_auto_does_not_import_pytorch_where_there_is_no_driver(two_gpus, monkeypatch):
    monkeypatch.setattr(devices.shutil, "which", lambda _: None)
    monkeypatch.setattr(devices, "_gpus", mock.Mock(side_effect=AssertionError))
    assert devices.find_devices("auto") == [devices.CPU]


def test_a_method_without_a_gpu_path_says_that_it_ran_on_the_cpu(device_name):
    result = sr.segment(IMAGE, method="kmeans", device=device_name)
    assert f"solved on the CPU, because this method cannot run on {device_name}" in result.notes


def test_stop_acts_within_the_set_up_of_a_stack(device_name, monkeypatch):
    stack, options = widefield()()
    run = Run(Job.create(Deconvolution(), stack, {k: v for k, v in options.items() if k != "axes"}), device=device_name)
    put, transforms = Device.put, []
    monkeypatch.setattr(Device, "put", lambda *arguments: (run.control.stop(), put(*arguments))[1])
    monkeypatch.setattr(torch.fft, "rfftn", lambda *arguments, **_: transforms.append(arguments))
    with pytest.raises(Stopped):
        run.execute()
    assert not transforms


def test_pause_holds_the_iterations(device_name):
    run = Run(Job.create(Deconvolution(), SERIES[0], {"fwhm": 3, "max_iter": 10**5, "tol": 0}), device=device_name)
    work = BackgroundThread(run.execute, run.control)
    while len(run.progress.changes) < 2:
        assert not work.wait(0.01), work.error
    run.control.pause()
    count = len(run.progress.changes)
    assert not work.wait(0.3)
    assert len(run.progress.changes) <= count + 1
    run.control.stop()
    assert work.wait(60)


def test_a_preview_starts_from_an_earlier_result(device_name):
    for method, data, options in (
        (Deconvolution(), SERIES[0], {"fwhm": 3}),
        (find_method("retrieve_phase"), PHASE_STACK, PHASE_OPTIONS),
    ):
        job, results = Job.create(method, data, options), []
        for name in ("cpu", device_name):
            (first := Run(job, device=name)).execute()
            stronger = replace(job, settings=job.settings.model_copy(update={"strength": 2.0}))
            results.append(Run(stronger, after=first, device=name).execute().data)
        assert difference(*results) < 0.01


def test_a_run_that_began_on_a_device_is_resumed_on_the_cpu(device_name, tmp_path, frames_solved):
    expected = sr.deconvolve(SERIES, fwhm=3, axes="TYX", device="cpu")

    def interrupt(iterate):
        if iterate.position["T"] == 3:
            raise KeyboardInterrupt

    output = tmp_path / "out.ome.zarr"
    with pytest.raises(KeyboardInterrupt):
        sr.run_recipe(expected.recipe, SERIES, output=output, device=device_name, callback=interrupt)
    frames_solved.clear()
    result = sr.run_recipe(expected.recipe, SERIES, output=output, device="cpu")
    assert 0 < len(frames_solved) < 4
    assert difference(np.asarray(result.data), expected.data) < 0.01
    assert "device" not in str(result.recipe)


def test_the_command_line_takes_a_device(device_name, tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", SERIES[0])
    words = ["deconvolve", str(source), "-o", str(tmp_path / "out.ome.tif"), "--fwhm", "3", "--device", device_name]
    ended = CliRunner().invoke(main, words)
    assert ended.exit_code == 0, ended.output
    assert f"solved on {device_name}" in ended.output


def test_the_workers_of_a_cluster_solve_on_the_device(device_name, tmp_path):
    expected = sr.deconvolve(SERIES, fwhm=3, axes="TYX", device="cpu")
    tifffile.imwrite(source := tmp_path / "in.tif", SERIES, photometric="minisblack", metadata={"axes": "TYX"})
    with local_cluster(2, processes=False) as cluster, distributed.Client(cluster, set_as_default=False):
        where = {"scheduler": cluster.scheduler_address, "device": device_name}
        relayed = sr.run_recipe(expected.recipe, SERIES, **where)
        direct = sr.run_recipe(expected.recipe, source, output=tmp_path / "out.ome.zarr", **where)
    for result in (relayed, direct):
        assert any(note.startswith(f"solved on {device_name}") for note in result.notes)
        assert difference(np.asarray(result.data), expected.data) < 0.01
