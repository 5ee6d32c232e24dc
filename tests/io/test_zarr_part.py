import pickle

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_sparse_recon import read_image
from napari_sparse_recon.io.arrangement import Arrangement
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.write_zarr import write_zarr
from napari_sparse_recon.io.zarr_part import ZarrPart


@settings(max_examples=40)
@given(
    axes=st.dictionaries(
        st.sampled_from("TCZYXPSA"), st.tuples(st.integers(1, 3), st.integers(1, 3)), min_size=1, max_size=5
    )
)
def test_blocks_from_other_processes_share_no_chunk_and_read_back(tmp_path_factory, axes):
    folder, (shape, block) = tmp_path_factory.mktemp("part") / "a.zarr", zip(*axes.values(), strict=True)
    block = tuple(map(min, shape, block))
    data = 1 + np.random.default_rng(0).random(shape, np.float32)
    part = ZarrPart(folder, 0, "data", Arrangement("".join(axes), shape))
    part.create(data.dtype, block)
    seen = set()
    for corner in np.ndindex(*-(np.negative(shape) // block)):
        target = tuple(
            n if step == 1 else slice(n * step, (n + 1) * step) for n, step in zip(corner, block, strict=True)
        )
        worker = pickle.loads(pickle.dumps(part))
        worker.reopen()
        files = set(worker.chunk_files(target))
        assert not any(file.exists() for file in files)
        worker.write(target, np.asarray(data[target]))
        seen |= files
        assert seen == {file for file in folder.rglob("[0-9]*") if file.is_file()}
        np.testing.assert_array_equal(part.read(target), data[target], strict=True)
    write_zarr(folder, stored_image(pickle.loads(pickle.dumps(part.lazy())), "".join(axes)), present=["data"])
    np.testing.assert_array_equal(part.lazy(), data)
    np.testing.assert_array_equal(read_image(folder).data, data)
