"""Arrays in HDF5 and MATLAB files."""

import json

import h5py
import numpy as np
import pytest
from scipy import io

from napari_sparse_recon import read_flow, read_image
from napari_sparse_recon.io.images import is_image
from tests.io.test_tiff import check, counts


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_matlab_hdf5(path, arrays):
    """Version 7.3 has a text header, reverses the axes and splits complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(array.T)
            file[name] = stored.view([("real", "f8"), ("imag", "f8")]) if array.dtype.kind == "c" else stored
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "text" else "double")
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = [("a.h5", write_hdf5), ("a.mat", io.savemat), ("a.mat", write_matlab_hdf5)]


@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_the_largest_array_is_read_and_the_others_are_named(tmp_path, name, write):
    stack, waves = counts(3, 8, 9), counts(6, 7) * 1j
    write(tmp_path / name, {"angles": np.ones((1, 900)), "b": waves, "stack": stack})
    image = check(tmp_path / name, stack, "ZYX", (1, 1, 1))
    assert (image.axes_recorded, "(1 b)" in image.notes[0], is_image(tmp_path / name)) == (False, True, True)
    np.testing.assert_array_equal(read_image(tmp_path / name, series=1).data, waves)


@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_a_flow_field_or_a_file_of_settings_is_no_image(tmp_path, name, write):
    write(tmp_path / name, {"u": np.ones((8, 9)), "v": np.ones((8, 9))})
    assert (is_image(tmp_path / name), read_flow(tmp_path / name).data.shape) == (False, (2, 8, 9))
    with pytest.raises(ValueError, match="read_flow"):
        read_image(tmp_path / name)
    write(tmp_path / name, {"matrix": np.eye(4)})
    assert not is_image(tmp_path / name)
    with pytest.raises(ValueError, match="no array"):
        read_image(tmp_path / name)


@pytest.mark.parametrize("write", [io.savemat, write_matlab_hdf5])
def test_matlabs_rows_and_columns_come_last(tmp_path, write):
    write(tmp_path / "a.mat", {"images": (data := counts(8, 9, 5, 2))})
    assert "MATLAB" in check(tmp_path / "a.mat", np.einsum("YXZT->TZYX", data), "TZYX", (1,) * 4).notes[0]
    write(tmp_path / "b.mat", {"photo": (photo := counts(8, 9, 3).astype(np.uint8))})
    check(tmp_path / "b.mat", photo, "YXS", (1, 1, 1))


def test_arrays_are_found_in_structs_and_text_is_passed_over(tmp_path):
    io.savemat(tmp_path / "a.mat", {"scan": {"name": "left eye", "cells": np.array([counts(8, 9), 1], object)}})
    check(tmp_path / "a.mat", counts(8, 9), "YX", (1, 1))
    write_matlab_hdf5(tmp_path / "b.mat", {"text": counts(30, 30), "image": counts(8, 9)})
    check(tmp_path / "b.mat", counts(8, 9), "YX", (1, 1))


@pytest.mark.parametrize(
    "attributes",
    [
        {"axes": "zyxc"},
        {"axistags": json.dumps({"axes": [{"key": key} for key in "zyxc"]})},
        {"DIMENSION_LABELS": ["z", "y", "x", "channel"]},
    ],
)
def test_hdf5_attributes_name_the_axes_and_the_voxel_size(tmp_path, attributes):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["volume/data"] = data = counts(3, 8, 9, 2)
        file["volume/data"].attrs.update(attributes | {"element_size_um": [2, 0.5, 0.25]})
    assert check(tmp_path / "a.hdf5", data, "ZYXC", (2, 0.5, 0.25, 1)).axes_recorded


def test_bigdataviewers_values_are_unsigned(tmp_path):
    data = np.full((3, 8, 9), 60000, np.uint16)
    write_hdf5(tmp_path / "a.h5", {"t00000/s00/0/cells": data.view(np.int16)})
    check(tmp_path / "a.h5", data, "ZYX", (1, 1, 1))
