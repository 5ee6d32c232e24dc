import gc
import threading

import numba
import numpy as np
import pytest
from numba.extending import overload

from napari_sparse_recon.numerics import jit
from napari_sparse_recon.numerics.parallel import Scratch, in_parallel, side_by_side, working


def test_each_thread_has_its_own_scratch_of_zeros_on_a_cache_line():
    together = threading.Barrier(3, timeout=60)
    with working(3, lambda: None):
        arrays = in_parallel(lambda start, stop, scratch: (together.wait(), scratch)[1], 3, Scratch((2, 5), np.int64))
    assert [(array.shape, array.dtype, array.any(), array.ctypes.data % 64) for array in arrays] == 3 * [
        ((2, 5), np.int64, False, 0)
    ]
    assert len({array.ctypes.data for array in arrays}) == 3


@pytest.mark.parametrize("length", [1, 2, 7, 1000, 10**7])
def test_the_shares_of_a_large_job_cover_it_in_order_and_shrink(length):
    with working(3, lambda: None):
        shares = in_parallel(lambda start, stop, _: (start, stop), length, np.broadcast_to(0, 10**8))
    starts, stops = zip(*shares, strict=True)
    assert (*starts, length) == (0, *stops)
    assert stops[-1] - starts[-1] <= 1 + length / 100


@pytest.mark.parametrize("threads", [1, 2])
def test_side_by_side_keeps_the_order(threads):
    with working(threads, lambda: None):
        assert side_by_side(lambda: "first", lambda: 2) == ("first", 2)


def test_the_garbage_collector_stays_on_while_anyone_compiles():
    seen = []

    def stub():
        pass

    @overload(stub)
    def _():
        seen.append((gc.isenabled(), jit.is_compiling()))
        return lambda: None

    numba.njit(lambda: stub())()
    assert set(seen) == {(True, True)}


def test_a_compilation_that_fails_is_over():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda x: x.nothing)(1)
    assert not jit.is_compiling()
