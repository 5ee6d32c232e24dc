import numpy as np
import pytest

from napari_sparse_recon.numerics.binning import nearest_samples, whole_blocks
from napari_sparse_recon.numerics.clustering import commonest, merge_small
from napari_sparse_recon.numerics.peaks import peak_offset


def test_a_peak_is_placed_on_its_parabola_and_a_pit_or_a_slope_has_none():
    steps = np.array([[-1.0], [0], [1]])
    np.testing.assert_allclose(peak_offset(*(5 - 3 * (steps - [0.3, -0.45]) ** 2)), [0.3, -0.45])
    assert peak_offset(2, 1, 3) == peak_offset(1, 2, 3) == 0


def test_the_commonest_value_is_not_drawn_towards_a_long_tail():
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(7, 0.1, 400), rng.uniform(7, 100, 600))
    assert commonest(values, parts=4) == pytest.approx(7, abs=0.05)


def test_small_groups_join_a_neighbour():
    assert merge_small(np.array([0, 1, 4, 5, 9]), 10, fewest=3).tolist() == [0, 4]


def test_whole_blocks_leave_out_the_rest_and_nearest_samples_do_not_mix():
    planes = np.random.default_rng(0).random((2, 10, 14), np.float32)
    expected = planes[:, :8, :12].reshape(2, 2, 4, 3, 4).mean((2, 4))
    np.testing.assert_allclose(whole_blocks(planes, 4), expected, rtol=1e-6)
    np.testing.assert_array_equal(nearest_samples(planes[0], (2, 2)), planes[0, 2::5, 3::7])
