import pickle

import numpy as np
import pytest
import tifffile

from napari_sparse_recon import read_image
from napari_sparse_recon.io.quantize import as_uint16
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from tests.io.validators import validate

FADING = (np.random.default_rng(0).random((2, 3, 8, 9)) * np.array([100, 10, 1])[:, None, None]).astype(np.float32)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
@pytest.mark.parametrize("shift", [0, -30.1, -200])
@pytest.mark.parametrize("gap", [0, np.nan])
def test_values_come_back_within_half_a_step_with_zeros_and_gaps(tmp_path, name, shift, gap):
    data = FADING + np.float32(shift)
    data[0, 0, 0, :2] = 0, gap
    extras = {"rest": stored_image(data[0, 0] / 1000, "YX"), "profile": stored_image(data[0, 0, 1], "X")}
    image = as_uint16(stored_image(data, "PTYX", extras=extras))
    assert pickle.loads(pickle.dumps(image.data)).dtype == np.uint16
    write_image(tmp_path / name, image)
    validate(tmp_path / name)
    back, half = read_image(tmp_path / name), 0.5 * {0: 2**-9, -30.1: 2**-9, -200: 2**-8}[shift]
    np.testing.assert_allclose(back.data, data, rtol=0, atol=half)
    np.testing.assert_allclose(read_image(tmp_path / name, series=1).data, data[1], rtol=0, atol=half)
    np.testing.assert_allclose(back.extras["rest"].data, extras["rest"].data, rtol=0, atol=half / 1024)
    np.testing.assert_array_equal(back.extras["profile"].data, extras["profile"].data)
    assert (back.data.dtype, float(back.data[0, 0, 0, 0])) == (np.float32, 0)
    assert "16 bits" in back.notes[0]


def test_other_programs_find_one_scale_for_all_frames(tmp_path):
    write_image(tmp_path / "a.tif", as_uint16(stored_image(FADING[0], "TYX")))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        stored, header = file.asarray(), file.imagej_metadata
        assert f"{header['c1']:.9g}" in file.ome_metadata
    assert (stored.dtype, stored.max(), header["c0"]) == (np.uint16, round(FADING[0].max() * 2**9), 0)
    np.testing.assert_allclose(header["c1"] * stored, FADING[0], atol=header["c1"])


@pytest.mark.parametrize(
    ("values", "labels", "stored"),
    [([0, 9], True, "u2"), ([0, 70000], True, "i8"), ([-32768, 32767], False, "u2"), ([0.0, 0.0], False, "u2")],
)
def test_whole_numbers_and_labels_stay_exact(tmp_path, values, labels, stored):
    image = as_uint16(stored_image(np.array([values] * 2), "YX", labels=labels))
    write_image(tmp_path / "a.tif", image)
    assert (image.data.dtype, np.asarray(read_image(tmp_path / "a.tif").data)[0].tolist()) == (stored, values)


def test_infinities_are_clipped_and_complex_values_refused():
    image = as_uint16(stored_image(np.array([[-np.inf, 1, 2, np.inf]]), "YX"))
    assert np.asarray(image.data).tolist() == [[0, 16384, 32768, 65535]]
    with pytest.raises(ValueError, match="complex"):
        as_uint16(stored_image(FADING * 1j, "TZYX"))


def test_counts_that_fit_are_stored_as_they_are():
    for gain in (2, 600):
        np.testing.assert_array_equal(as_uint16(stored_image(gain * FADING, "PTYX")).data, np.rint(gain * FADING))
