import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from napari_sparse_recon import read_image

INTEGRALS = np.random.default_rng(0).uniform(0, 2, (6, 2, 7))
"""By angle, row and bin."""
COUNTS = 100 + 900 * np.exp(-INTEGRALS)


def write_nxtomo(path, entry):
    stack = np.concatenate([np.full((2, 2, 7), 100), COUNTS[:3], np.full((2, 2, 7), 1000), 0 * COUNTS[:1], COUNTS[3:]])
    with h5py.File(path.with_name("frames.h5"), "w") as file:
        file["frames"] = stack
    with h5py.File(path, "w") as file:
        file[f"{entry}/definition"] = "NXtomo"
        file[f"{entry}/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "frames")
        file[f"{entry}/instrument/detector/image_key"] = [2, 2, 0, 0, 0, 1, 1, 3, 0, 0, 0]
        file[f"{entry}/sample/rotation_angle"] = [0, 0, 0, 30, 60, 60, 60, 75, 90, 120, 150]


@pytest.mark.parametrize("entry", ["entry0000", "entry1/tomo_entry"])
def test_nxtomo_sorts_its_exposures_by_their_keys(tmp_path, entry):
    write_nxtomo(tmp_path / "a.nxs", entry)
    image = read_image(tmp_path / "a.nxs")
    np.testing.assert_allclose(image.data, INTEGRALS.transpose(1, 2, 0), atol=1e-5)
    assert image.optics.angles == (0, 30, 60, 90, 120, 150)
    del image
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match="file beside it that is missing"):
        read_image(tmp_path / "a.nxs")


def test_blosc_is_read_in_a_process_that_has_not_loaded_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=np.full((60, 2, 70), 7.0), **hdf5plugin.Blosc())
    program = f"import napari_sparse_recon as sr; print(sr.read_image({str(tmp_path / 'a.h5')!r}).data.max().compute())"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.strip() == b"7.0"


@pytest.mark.parametrize("name", ["exchange/data", "picture"])
def test_an_array_that_was_written_only_in_part_is_warned_of(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset(name, (8, 6, 7), "u2", chunks=(1, 6, 7))[:2] = 5
    assert "Only 25%" in read_image(tmp_path / "a.h5").warnings[0]


def test_a_virtual_array_whose_file_is_missing_is_not_read_as_zeros(tmp_path):
    layout = h5py.VirtualLayout((6, 7), "u2")
    layout[:] = h5py.VirtualSource("raw.h5", "data", (6, 7))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.raises(ValueError, match=r"raw\.h5, which is missing"):
        read_image(tmp_path / "a.h5")
