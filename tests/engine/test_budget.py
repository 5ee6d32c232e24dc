import dask.array
import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.method import Layout
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.budget import least_pieces, memory_budget
from napari_sparse_recon.engine.planning.job import Job
from tests.toy import Toy


def test_a_method_that_cannot_be_tiled_is_refused_with_the_estimate_before_anything_is_read(monkeypatch):
    monkeypatch.setenv("SPARSE_RECON_MEMORY", "2GB")
    unreadable = dask.array.ones((3, 9000, 9000)).map_blocks(
        lambda _: pytest.fail("it was read"), meta=np.ones((0, 0, 0))
    )
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GiB .* budget of 1\.86 GiB, and it cannot be tiled"):
        sr.retrieve_phase(unreadable, z=[-1, 0, 1], wavelength=0.5, pixel_size=0.2)


def test_a_series_larger_than_the_budget_streams_through_a_method_that_cannot_be_tiled(tmp_path):
    stack = np.random.default_rng(0).poisson(1000, (3, 32, 32)).astype(np.float32)
    options = {"z": [-1, 0, 1], "wavelength": 0.5, "pixel_size": 0.2, "method": "tie-tikhonov"}
    alone, frames = sr.retrieve_phase(stack, **options), 200
    series, budget = np.broadcast_to(stack, (frames, *stack.shape)), frames * alone.data.nbytes
    result = sr.run_recipe(alone.recipe, series, axes="TZYX", output=tmp_path / "phase.ome.zarr", memory=budget)
    np.testing.assert_allclose(result.data[-1], alone.data, atol=1e-6)


def test_a_long_series_of_small_frames_has_one_piece_for_each():
    job = Job.create(Toy(), dask.array.ones((5000, 64, 64)), {}, "TYX")
    assert least_pieces(job, 10**6) == 5000


@pytest.mark.parametrize("text", ["lots", "-1GB", "0", 0, "nan", "1,5GB", "8", "GB", 2.5])
def test_a_budget_must_be_a_size(text):
    with pytest.raises(ValueError, match="such as '8GB'"):
        memory_budget(text)


def test_budgets_as_people_write_them():
    assert [memory_budget(text) for text in ("1.5GB", " 2 gib", "500M", 10**9, 1e9)] == [15e8, 2**31, 5e8, 1e9, 1e9]


def test_a_method_may_choose_the_frame_to_tune_on_and_its_layout_may_speak():
    class Choosy(Toy):
        def layout(self, sizes, settings, arrays):
            outputs = super().layout(sizes, settings, arrays).outputs
            return Layout("YX", outputs, notes=("first",), signal=lambda frame: float(frame.data.max()))

    data = np.array([1, 9, 2, 3, 4])[:, None, None] * np.ones((4, 4))
    result = Run(Job.create(Choosy(), data, {})).execute()
    assert (result.recipe["settings"]["weight"], result.notes[0]) == (10, "first")
