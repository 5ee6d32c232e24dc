import numpy as np
import pytest

from napari_sparse_recon.numerics.holes import fill_holes
from napari_sparse_recon.numerics.parallel import in_parallel, map_parallel, thread_count, working
from napari_sparse_recon.numerics.reductions import dot, relative_change


@pytest.mark.parametrize("size", [1, 4097, 200_001])
def test_reductions_match_numpy(size):
    a, b = np.random.default_rng(0).random((2, size), np.float32)
    assert dot(a, b) == pytest.approx(a.astype(float) @ b, rel=1e-5)
    assert relative_change(a, b) == pytest.approx(np.linalg.norm(a - b) / np.linalg.norm(a), rel=1e-4)
    assert relative_change(0 * a, 0 * a) == 0
    a[-1] = np.nan
    assert np.isnan(relative_change(a, b))


def test_shares_cover_the_range_once_and_mapped_items_get_one_core():
    with working(3, lambda: None):
        assert in_parallel(lambda start, stop: (start, stop), 7) == [(0, 2), (2, 4), (4, 7)]
        assert map_parallel(lambda item: (item, thread_count()), "abcd") == [(item, 1) for item in "abcd"]


def test_holes_take_the_value_of_their_surroundings():
    image = np.repeat([[1.0] * 8 + [5.0] * 8], 9, 0)
    holed = image.copy()
    holed[2:7, 1:6] = holed[8, 15] = np.nan
    np.testing.assert_array_equal(fill_holes(holed), image)
    assert not fill_holes(np.full((3, 3), np.nan)).any()
