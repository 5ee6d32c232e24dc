import numpy as np
import pytest

from napari_sparse_recon import read_image
from tests.io.vendor_files import write_e2e, write_topcon, write_vol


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
    assert (image.optics.scan_pattern, image.optics.scan_angles) == ("raster", (90,) * (ends[0][1] == 7))


@pytest.mark.parametrize("pattern", [5, 0])
def test_radial_scans_have_no_step_and_but_their_angles(tmp_path, pattern):
    ends = [(4 - np.cos(a), 4 - np.sin(a), 4 + np.cos(a), 4 + np.sin(a)) for a in (0, 1, 2)]
    write_vol(tmp_path / "a.vol", np.ones((3, 9, 10), np.float32), (0.1, 0.004, 0.01), ends=ends, pattern=pattern)
    image = read_image(tmp_path / "a.vol")
    assert image.calibration.spacing == {"Y": 4, "X": 10}
    assert image.optics.scan_pattern == "radial"
    np.testing.assert_allclose(image.optics.scan_angles, -np.degrees([0, 1, 2]), atol=0.01)  # their y runs down


@pytest.mark.parametrize(("side", "eye"), [("OD", "right"), ("OS", "left"), ("", None)])
def test_the_eye_is_read_and_never_guessed(tmp_path, side, eye):
    write_vol(tmp_path / "a.vol", np.ones((1, 9, 10), np.float32), (0, 0.004, 0.01), pattern=2, eye=side)
    write_e2e(tmp_path / "a.e2e", np.zeros((2, 9, 10), int), 0.004, eye=eye and eye[0].upper())
    cube = tmp_path / f"OS_Macular Cube 10x10_1-2-2020_9-0-0_{side}_sn0001_cube_z.img"
    cube.write_bytes(bytes(100 * 512))
    assert [read_image(path).optics.eye for path in (tmp_path / "a.vol", tmp_path / "a.e2e", cube)] == [eye] * 3
    assert read_image(tmp_path / "a.vol").optics.scan_pattern == "circle"


def test_a_topcon_file_tells_its_eye(tmp_path):
    write_topcon(tmp_path / "a.fds", np.ones((2, 9, 10), np.uint16), 6, 6, 2.6)
    assert read_image(tmp_path / "a.fds").optics.eye == "left"
