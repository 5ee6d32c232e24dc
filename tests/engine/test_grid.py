import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_sparse_recon.core.messages import note
from napari_sparse_recon.core.method import Layout, Output
from napari_sparse_recon.engine.execution.progress import PieceLedger, RunProgress
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.engine.planning.pieces import PieceGrid, place, whole_region
from napari_sparse_recon.engine.storage.store import Outcome
from napari_sparse_recon.engine.storage.watched_store import LazyView
from tests.toy import DARK, Toy


class WithCoarseMap(Toy):
    def layout(self, sizes, settings, arrays):
        coarse = Output("YX", (-(-sizes["Y"] // 4), -(-sizes["X"] // 4)))
        return Layout("YX", {**super().layout(sizes, settings, arrays).outputs, "map": coarse})


def grid_of(shape, tile, zoom=1):
    job = Job.create(WithCoarseMap(), np.zeros(shape), {"zoom": zoom}, "TYX")
    return PieceGrid(job, whole_region(job), dict(zip("YX", tile, strict=True)), {})


@given(
    st.tuples(st.integers(1, 3), st.integers(1, 30), st.integers(1, 30)),
    st.tuples(*[st.integers(3, 30)] * 2),
    st.integers(1, 3),
)
def test_pieces_cover_each_output_once_and_share_no_block(shape, tile, zoom):
    grid = grid_of(shape, tile, zoom)
    for name, output in grid.job.outputs.items():
        owners, counts = np.zeros(output.shape, int), np.zeros(output.shape, int)
        for index in range(len(grid)):
            target = place(grid.job, name, grid[index], grid.region).target
            owners[target] = index
            counts[target] += 1
        corners = [np.arange(size) // step * step for size, step in zip(output.shape, grid.block(name), strict=True)]
        assert (counts == 1).all()
        np.testing.assert_array_equal(owners, owners[np.ix_(*corners)])


def test_the_pieces_at_the_focus_are_taken_first_and_each_only_once():
    grid, focus = grid_of((3, 8, 8), (4, 4)), {"T": 2, "X": 5}
    ledger = PieceLedger(grid, RunProgress(), lambda: focus)
    assert list(iter(ledger.take, None)) == [9, 11, *range(9), 10]


def test_only_pieces_at_the_focus_are_news_for_the_screen():
    progress, seen = RunProgress(), []
    ledger = PieceLedger(grid_of((3, 8, 8), (4, 4)), progress, lambda: {"T": 2, "X": 5})
    for index in range(12):
        ledger.note_an_iterate(index)
        seen += [index] * (progress.version_in_focus == progress.version)
    assert seen == [9, 11]


def test_the_summary_is_the_same_in_whatever_order_pieces_end():
    outcomes = [
        Outcome((0.5,), True, (note("focus {z}", z=1),)),
        Outcome((0.4, 0.1), True, (note("focus {z}", z=2),), (DARK(level=-7),)),
        Outcome((0.3, 0.2), False, ("drift", note("focus {z}", z=3)), (DARK(level=-9),)),
    ]
    for order in itertools.permutations(range(3)):
        ledger = PieceLedger(grid_of((3, 8, 8), (8, 8)), RunProgress(), dict)
        for index in order:
            ledger.finish(index, outcomes[index])
        assert (ledger.changes, ledger.converged) == ((0.4, 0.1), False)
        assert ledger.notes.gathered() == ("focus 1 to 3", "At T=2: drift")
        assert ledger.warnings.gathered() == ("At T=1, T=2: The frame goes down to -9: add an offset.",)


@given(st.data())
def test_a_lazy_view_is_indexed_as_numpy_does_it_and_reads_only_at_the_end(data):
    expected, reads = np.arange(60.0).reshape(3, 4, 5), []

    def read(spans, whole=expected):
        reads.append(spans)
        return whole[np.ix_(*spans)]

    view = LazyView.of(read, expected.shape, float)
    view, expected = (np.broadcast_to(array[:, None], (3, 2, 4, 5)) for array in (view, expected))
    for _ in range(2):
        leading = [data.draw(st.slices(n) | st.integers(-n, n - 1) if n else st.slices(1)) for n in expected.shape[:-1]]
        index = (*leading, data.draw(st.slices(max(1, expected.shape[-1]))))
        view, expected = view[index], expected[index]
    assert not reads
    assert view.shape == expected.shape
    np.testing.assert_array_equal(view, expected)
