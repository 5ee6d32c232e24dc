import pickle
from pathlib import Path

import cloudpickle
import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_sparse_recon.io.lazy import lazy_planes
from napari_sparse_recon.io.parts import materialize, read_part, rearranged, source_of


def lazy(values):
    planes = values.reshape(-1, *values.shape[-2:])
    return lazy_planes(Path(__file__), lambda number, window: planes[number][window], values.shape, 2, values.dtype)


@given(st.data(), st.lists(st.integers(1, 4), min_size=3, max_size=5), st.integers(0, 3))
def test_a_part_of_a_rearranged_array_is_that_of_numpy_and_needs_no_graph(data, sizes, extra_axis):
    values, shape = np.arange(np.prod(sizes)).reshape(sizes), (*sizes[:extra_axis], 1, *sizes[extra_axis:])
    order = data.draw(st.permutations(range(len(shape))))
    expected, array = values.reshape(shape).transpose(order), rearranged(lazy(values), shape, order)
    starts = [data.draw(st.integers(0, size - 1)) for size in expected.shape]
    index = tuple(data.draw(st.sampled_from([start, slice(start, start + 2), slice(None)])) for start in starts)
    np.testing.assert_array_equal(array[index], expected[index])
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(dask.array.Array, "__getitem__")
        np.testing.assert_array_equal(read_part(array, index), expected[index], strict=True)


def test_an_array_that_was_pickled_still_needs_no_graph(monkeypatch):
    values = np.arange(24).reshape(2, 3, 4)
    array = pickle.loads(cloudpickle.dumps(rearranged(lazy(values), values.shape, (1, 0, 2))))
    monkeypatch.delattr(dask.array.Array, "__getitem__")
    np.testing.assert_array_equal(read_part(array, (2,)), values[:, 2])


def test_an_array_that_is_derived_or_persisted_is_not_read_from_its_file():
    array = lazy(np.ones((2, 3, 4)))
    assert [source_of(other) for other in (array + 1, array[::-1], array.persist())] == [None] * 3
    assert read_part(array + 1, (0, 0)).tolist() == [2] * 4


def test_an_array_that_was_assigned_to_is_not_read_from_its_file():
    array = lazy(np.ones((2, 3, 4)))
    array[1] = 5
    assert materialize(array)[:, 0, 0].tolist() == [1, 5]
