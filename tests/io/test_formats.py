"""Everything that `read_image` opens, apart from TIFF."""

import json
import pickle
import subprocess
import sys

import imagecodecs
import nibabel
import numcodecs
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from napari_sparse_recon import read_image
from napari_sparse_recon.core.calibration import Optics
from napari_sparse_recon.io.images import SUFFIXES
from napari_sparse_recon.io.listing import natural_key
from tests.io.test_tiff import check, counts
from tests.io.vendor_files import write_czi, write_dv, write_e2e, write_lif, write_topcon, write_vol


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_with_a_pyramid(tmp_path, zarr_format):
    group, data = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=zarr_format), counts(2, 3, 8, 10)
    group.create_array("fine", data=data, chunks=(1, 2, 4, 4))
    group.create_array("coarse", data=data[..., ::2, ::2])
    axes = [{"name": "time", "type": "time", "unit": "millisecond"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    described = {
        "axes": axes,
        "datasets": [
            {"path": path, "coordinateTransformations": [{"type": "scale", "scale": [1, 1, step, step]}]}
            for path, step in (("fine", 100), ("coarse", 200))
        ],
        "coordinateTransformations": [{"type": "scale", "scale": [250, 1, 1, 2]}],
    }
    attributes = {"multiscales": [described]}
    group.update_attributes(attributes if zarr_format == 2 else {"ome": attributes})
    assert check(tmp_path / "a.zarr", data, "TCYX", (0.25, 1, 0.1, 0.2)).coarser[0].shape == (2, 3, 4, 5)


def test_plain_zarr_arrays(tmp_path):
    zarr.create_array(tmp_path / "named.zarr", data=counts(2, 8, 9), dimension_names=("time", "y", "x"))
    zarr.create_array(tmp_path / "bare.zarr", data=counts(2, 8, 9))
    assert check(tmp_path / "named.zarr", counts(2, 8, 9), "TYX").axes_recorded
    assert not check(tmp_path / "bare.zarr", counts(2, 8, 9), "ZYX").axes_recorded


def test_zarr_faults(tmp_path):
    zarr.create_array(tmp_path / "huge.zarr", shape=(10**9, 10**6, 10**6), chunks=(1, 64, 64), dtype="u2")
    with pytest.raises(ValueError, match="absurd size"):
        read_image(tmp_path / "huge.zarr")
    zarr.create_array(tmp_path / "cut.zarr", data=counts(2, 8, 9), chunks=(1, 8, 9), zarr_format=2)
    (tmp_path / "cut.zarr" / "1.0.0").write_bytes(b"\2\1")
    with pytest.raises(ValueError, match=r"cut\.zarr cannot be read"):
        np.asarray(read_image(tmp_path / "cut.zarr").data)


def test_pickles_are_never_loaded(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "a.zarr", data=counts(8, 9), zarr_format=2, compressors=None)
    described = json.loads((tmp_path / "a.zarr" / ".zarray").read_text()) | {
        "filters": [numcodecs.Pickle().get_config()]
    }
    (tmp_path / "a.zarr" / ".zarray").write_text(json.dumps(described))
    np.save(tmp_path / "a.npy", np.array([[{}, {}]], object))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("a pickle was loaded"))
    for name in ("a.zarr", "a.npy"):
        with pytest.raises(ValueError, match="cannot be read"):
            np.asarray(read_image(tmp_path / name).data)


def test_pictures_keep_their_depth_and_npy_may_be_complex(tmp_path):
    Image.fromarray(counts(8, 9)).save(tmp_path / "grey.png")
    check(tmp_path / "grey.png", counts(8, 9), "YX")
    (tmp_path / "colour.png").write_bytes(imagecodecs.png_encode(counts(8, 9, 3)))
    check(tmp_path / "colour.png", counts(8, 9, 3), "YXS")
    indexed = Image.fromarray(np.eye(4, dtype=np.uint8)).convert("P")
    indexed.putpalette([200] * 3 + [7] * 3)
    indexed.save(tmp_path / "palette.png")
    check(tmp_path / "palette.png", 200 - 193 * np.eye(4), "YX")
    np.save(tmp_path / "a.npy", data := np.asfortranarray(counts(2, 8, 9) * 1j))
    check(tmp_path / "a.npy", data, "ZYX")


def test_a_folder_is_read_in_natural_order_without_its_strays(tmp_path):
    data = counts(12, 8, 9)
    for number, plane in enumerate(data):
        Image.fromarray(plane).save(tmp_path / f"Scan {number}.png")
    Image.fromarray(data[0]).save(tmp_path / "average.png")
    for name in ("._Scan 3.png", "notes 2.txt", "Thumbs.db"):
        (tmp_path / name).write_bytes(b"other")
    assert "1 image(s)" in check(tmp_path, data, "ZYX").notes[0]
    Image.fromarray(data[0, :5]).save(tmp_path / "Scan 7.png")
    with pytest.raises(ValueError, match=r"Scan 7\.png .* does not stack"):
        np.asarray(read_image(tmp_path).data)


def test_counters_in_names_become_axes(tmp_path):
    data = counts(2, 11, 2, 8, 9)
    for t, z in np.ndindex(2, 11):
        options = {"resolution": (2, 2), "metadata": {"axes": "CYX", "unit": "um"}}
        tifffile.imwrite(tmp_path / f"well3_t{t}_z{z}.tif", data[t, z], imagej=True, **options)
    assert check(tmp_path, data, "TZCYX", (1, 1, 1, 0.5, 0.5)).axes_recorded


@given(st.lists(st.integers(0, 10**6), unique=True), st.text("aZß²_ .-"))
def test_natural_order_is_numeric_order(numbers, prefix):
    names = {f"{prefix}{number}.tif": number for number in numbers}
    assert [names[name] for name in sorted(names, key=natural_key)] == sorted(numbers)


CZI_XML = """<ImageDocument><Metadata><Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance>
<Distance Id="Y"><Value>2e-7</Value></Distance></Items></Scaling><Information><Image><Dimensions><Channels>
<Channel><EmissionWavelength>520</EmissionWavelength><AcquisitionMode>WideField</AcquisitionMode></Channel>
<Channel><EmissionWavelength>610</EmissionWavelength><AcquisitionMode>WideField</AcquisitionMode></Channel>
</Channels></Dimensions></Image><Instrument><Objectives><Objective><LensNA>0.8</LensNA><Immersion>Air</Immersion>
</Objective></Objectives></Instrument></Information></Metadata></ImageDocument>"""


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes_of_mosaic_tiles(tmp_path, zstd):
    data = counts(2, 2, 8, 10)
    blocks = [
        (
            data[s, c, :, 4 * m : 4 * m + 6].copy(),
            {"X": 900 * s + 4 * m - 50, "Y": 70 * s, "Z": 0, "C": c, "S": s, "M": m},
        )
        for s, c, m in np.ndindex(2, 2, 2)
    ]
    write_czi(tmp_path / "a.czi", blocks, CZI_XML, zstd)
    image = check(tmp_path / "a.czi", data, "PCYX", (1, 1, 0.2, 0.1))
    assert image.optics == Optics((0.52, 0.61), (), 0.8, 1.0, False)
    np.testing.assert_array_equal(image.data[1, 0, 2:5, 3:9], data[1, 0, 2:5, 3:9])


def write_dicom(path, pixels, **attributes):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(attributes)
    dataset.save_as(path, enforce_file_format=True)


def test_dicom_slices_are_ordered_by_position_and_rescaled(tmp_path):
    data = counts(2, 3, 8, 9)
    for number, (t, z) in enumerate([(0, 2), (0, 0), (0, 1), (1, 1), (1, 2), (1, 0)]):
        geometry = {"ImagePositionPatient": [0, 0, 2.5 * z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        levels = {"RescaleSlope": 2, "RescaleIntercept": -1000}
        write_dicom(
            tmp_path / f"IM{9 - number}",
            data[t, z],
            InstanceNumber=number,
            PixelSpacing=[0.5, 0.25],
            **geometry,
            **levels,
        )
    check(tmp_path, 2.0 * data - 1000, "TZYX", (1, 2500, 500, 250))


def test_an_ophthalmic_dicom_volume(tmp_path):
    measures, shared = pydicom.Dataset(), pydicom.Dataset()
    measures.PixelSpacing, measures.SliceThickness = [0.002, 0.012], 0.047
    shared.PixelMeasuresSequence = [measures]
    write_dicom(tmp_path / "a.dcm", counts(4, 8, 9), SharedFunctionalGroupsSequence=[shared])
    check(tmp_path / "a.dcm", counts(4, 8, 9), "ZYX", (47, 2, 12))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti(tmp_path, name):
    volume = nibabel.Nifti1Image(counts(2, 3, 8, 9).T, np.diag([0.5, 1, 2, 1]))
    volume.header.set_xyzt_units("mm", "msec")
    volume.to_filename(tmp_path / name)
    check(tmp_path / name, counts(2, 3, 8, 9), "TZYX", (0.001, 2000, 1000, 500))


@pytest.mark.parametrize(("name", "dtype"), [("a.fda", np.uint8), ("a.fds", np.uint16)])
def test_topcon(tmp_path, name, dtype):
    write_topcon(tmp_path / name, data := counts(3, 8, 10).astype(dtype), 6, 9, 2.6)
    check(tmp_path / name, data, "ZYX", (3000, 2.6, 600))


def test_heidelberg_pixels_without_data_are_missing(tmp_path):
    exponents = -(counts(3, 8, 10) % 9).astype(int)
    exponents[1, 2, 3] = -1
    scans = 2.0 ** exponents.astype(np.float32)
    write_e2e(tmp_path / "a.E2E", exponents, 0.0039)
    check(tmp_path / "a.E2E", scans[::-1], "ZYX", (1, 3.9, 1))
    scans[1, 2, 3] = np.finfo(np.float32).max
    write_vol(tmp_path / "a.vol", scans, (0.12, 0.0039, 0.011))
    check(tmp_path / "a.vol", np.where(scans > 1, np.nan, scans)[::-1], "ZYX", (120, 3.9, 11))


WRITERS = {
    "a.png": lambda path: Image.fromarray(counts(40, 50)).save(path),
    "a.npy": lambda path: np.save(path, counts(3, 40, 50)),
    "a.czi": lambda path: write_czi(path, [(counts(40, 50), {"X": 0, "Y": 0, "Z": z}) for z in range(3)], CZI_XML),
    "a.dv": lambda path: write_dv(path, counts(1, 3, 40, 50), (1, 1, 1), [500]),
    "a.lif": lambda path: write_lif(path, counts(3, 1, 40, 50), (1, 1, 1), ""),
    "a.dcm": lambda path: write_dicom(path, counts(3, 40, 50)),
    "a.nii": lambda path: nibabel.Nifti1Image(counts(3, 40, 50), np.eye(4)).to_filename(path),
    "a.nii.gz": lambda path: nibabel.Nifti1Image(counts(3, 40, 50), np.eye(4)).to_filename(path),
    "a.fds": lambda path: write_topcon(path, counts(3, 40, 50), 6, 6, 2),
    "a.vol": lambda path: write_vol(path, np.ones((3, 40, 50), np.float32), (1, 1, 1)),
    "a.e2e": lambda path: write_e2e(path, np.zeros((3, 40, 50), int), 1),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"^{name} cannot be read: [^\n]*\.$"):
        np.asarray(read_image(path).data)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".xyz"])
@pytest.mark.filterwarnings("ignore")
def test_empty_and_foreign_files_are_refused(tmp_path, suffix):
    for content, reason in ((b"", "it is empty"), (b"<html>Not found</html>\n" * 40, "it")):
        (path := tmp_path / f"a{suffix}").write_bytes(content)
        with pytest.raises(ValueError, match=rf"^a{suffix} cannot be read: {reason}[^\n]*\.$"):
            read_image(path)


def test_a_missing_extra_gives_the_install_command_and_reading_loads_no_qt(tmp_path):
    (tmp_path / "a.nd2").write_bytes(b"data")
    WRITERS["a.vol"](tmp_path / "a.vol")
    program = f"""
import sys
import napari_sparse_recon as sr
sr.read_image({str(tmp_path / "a.vol")!r})
assert not {{"cv2", "qtpy", "napari"}} & set(sys.modules)
sys.modules["nd2"] = None
sr.read_image({str(tmp_path / "a.nd2")!r})
"""
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False).stderr
    assert errors.endswith("a.nd2 needs an extra: pip install 'napari-sparse-recon[formats]'.\n")
