import numpy as np
import pytest

from napari_sparse_recon import read_image
from tests.io.vendor_files import write_e2e, write_vol


@pytest.mark.parametrize("name", ["a.vol", "a.e2e"])
def test_the_devices_lines_and_fundus_come_with_the_scans(tmp_path, name):
    lines = np.array([2.2, 7.0, 4.4])[:, None] + np.zeros((2, 1, 10))
    lines[1, 0, 3] = np.finfo(np.float32).max
    if name == "a.vol":
        write_vol(tmp_path / name, np.ones((2, 9, 10), np.float32), (0.1, 0.004, 0.01), lines)
    else:
        write_e2e(tmp_path / name, np.zeros((2, 9, 10), int), 0.004, lines)
    extras = read_image(tmp_path / name).extras
    assert extras["fundus"].data.tolist() == [[1, 2], [3, 4]]
    for key, rows in zip(("ilm", "bruchs_membrane", "rnfl"), lines[::-1].swapaxes(0, 1), strict=True):
        np.testing.assert_allclose(extras[key].data, np.where(rows < 9, rows, np.nan), rtol=1e-6)
    assert extras["device_lines"].data[0, :, 2:4].T.tolist() == [
        [0, 0, 1, 0, 2, 0, 0, 4, 0],
        [0, 0, 0, 0, 2, 0, 0, 4, 0],
    ]


@pytest.mark.parametrize(
    ("ends", "order"),
    [
        ([(1, y, 7, y) for y in (5, 4, 3)], [2, 1, 0]),
        ([(1, y, 7, y) for y in (3, 4, 5)], [0, 1, 2]),
        ([(x, 7, x, 1) for x in (5, 4, 3)], [2, 1, 0]),
    ],
    ids=["from the bottom", "from the top", "upright"],
)
def test_a_map_of_the_scans_is_no_mirror_image_of_the_fundus(tmp_path, ends, order):
    scans = np.arange(3, dtype=np.float32)[:, None, None] + np.zeros((9, 10), np.float32)
    write_vol(tmp_path / "a.vol", scans, (1, 0.004, 0.01), ends=ends)
    image = read_image(tmp_path / "a.vol")
    assert (image.data[:, 0, 0].tolist(), image.scale[0]) == (order, 1000)
    assert "right eye" in image.notes[-1]


@pytest.mark.parametrize("pattern", [5, 0])
def test_radial_scans_have_no_step_and_so_no_sectors(tmp_path, pattern):
    ends = [(4 - np.cos(a), 4 - np.sin(a), 4 + np.cos(a), 4 + np.sin(a)) for a in (0, 1, 2)]
    write_vol(tmp_path / "a.vol", np.ones((3, 9, 10), np.float32), (0.1, 0.004, 0.01), ends=ends, pattern=pattern)
    image = read_image(tmp_path / "a.vol")
    assert image.calibration.spacing == {"Y": 4, "X": 10}
    assert "radial" in image.notes[0]
