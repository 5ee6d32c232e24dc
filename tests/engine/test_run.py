import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_sparse_recon.engine.execution.control import BackgroundThread
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.execution.solve import DivergedError
from napari_sparse_recon.engine.planning.job import Job
from tests.toy import Toy


def noise(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def box_mean(data, axes):
    return ndimage.uniform_filter(data, [3 if axis in "YX" else 1 for axis in axes])


def run(data, axes=None, options=None, **how):
    return Run(Job.create(Toy(), data, options or {}, axes), **how)


@given(st.permutations("TCYX"), st.tuples(*[st.integers(1, 4)] * 2, *[st.integers(1, 40)] * 2), st.integers(1, 3))
def test_any_axis_order_and_tiling_gives_the_same_answer(order, sizes, zoom):
    axes = "".join(order)
    data = noise(*(sizes["TCYX".index(axis)] for axis in axes))
    expected = np.repeat(box_mean(data, axes), zoom, axes.index("X"))
    result = run(data, axes, {"zoom": zoom}, memory=expected.nbytes + 15_000).execute()
    assert result.axes == axes
    np.testing.assert_allclose(result.data, expected, atol=1e-5)


def test_a_region_equals_that_part_of_the_whole():
    data = dask.array.from_array(noise(3, 30, 40), chunks=(2, 7, 1))
    part = run(data, region={"Z": range(1, 2), "Y": range(5, 12), "X": range(30, 40)}).execute()
    whole = run(data).execute()
    np.testing.assert_allclose(part.data, whole.data[1:2, 5:12, 30:], atol=1e-6)
    assert part.recipe == whole.recipe


def test_neighbours_come_along():
    data = noise(4, 8, 9)
    result = run(data, options={"neighbors": 1}).execute()
    for index, window in enumerate([data[:2], data[:3], data[1:], data[2:]]):
        np.testing.assert_allclose(result.data[index], box_mean(window.mean(0), "YX"), atol=1e-5)


def test_array_inputs_follow_their_frame_and_channel():
    data, mask = noise(3, 2, 8, 9), noise(3, 8, 9) > 0.5
    result = run(data, "TCYX", {"mask": mask, "offset": [np.ones((1, 1)), np.ones((1, 2))]}).execute()
    expected = box_mean(data, "TCYX") * mask[:, None] + np.array([1, 2])[:, None, None]
    np.testing.assert_allclose(result.data, expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"mask must have the shape \(8, 9\)"):
        run(data, "TCYX", {"mask": mask[:, 1:]})


def test_automatic_settings_are_chosen_once_per_channel_from_a_frame_that_is_not_blank():
    data = np.zeros((3, 2, 2, 2))
    data[0] = np.array([[0, 2], [0, 8]])[:, None]
    assert [channel["weight"] for channel in run(data, "TCYX").execute().recipe["channels"]] == [2, 5]


def test_the_frame_in_focus_is_solved_first():
    seen = []
    running = run(noise(6, 8, 8), callback=lambda iterate: seen.append(iterate.position["Z"]), memory=6000)
    running.focus = {"Z": 4}
    running.execute()
    assert list(dict.fromkeys(seen)) == [4, 0, 1, 2, 3, 5]


@pytest.mark.parametrize("frames", [1, 5])
def test_failures_reach_the_caller(frames):
    with pytest.raises(RuntimeError, match="the toy broke"):
        run(noise(frames, 8, 8), options={"fail": "raise"}).execute()
    with pytest.raises(DivergedError, match="iteration 5"):
        run(noise(frames, 8, 8), options={"fail": "nan"}).execute()


@pytest.mark.parametrize("frames", [1, 5])
def test_a_paused_run_waits_and_can_be_stopped(frames):
    running = run(noise(frames, 8, 8), callback=lambda _: running.control.pause())
    background = BackgroundThread(running.execute, running.control)
    assert not background.wait(0.3)
    running.control.stop()
    assert background.wait(20)
    assert (background.value, background.error, running.progress.finished) == (None, None, 0)


def test_a_later_run_starts_from_the_earlier_result():
    data, region = noise(8, 8), {"Y": range(2, 6)}
    first = run(data, region=region)
    first.execute()
    second = run(data, options={"strength": 3.0}, region=region, after=first, callback=(seen := []).append).execute()
    np.testing.assert_allclose(seen[0].data, 2 * box_mean(data, "YX")[2:6], atol=1e-5)
    assert second.recipe["settings"]["strength"] == 3


def test_a_result_over_the_budget_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"needs 3\.81 MiB"):
        run(dask.array.zeros((1000, 1000)), memory="1MB")
