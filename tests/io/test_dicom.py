"""DICOM's kinds of image, its mosaics, and what reading a frame costs."""

import struct

import numpy as np
import pydicom
import pytest
from pydicom import uid

from napari_sparse_recon import read_image
from tests.io.test_formats import write_dicom
from tests.io.test_tiff import check, counts


def at(depth):
    return {"ImagePositionPatient": [0, 0, depth], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}


def with_private(path, group, creator, *elements):
    dataset = pydicom.dcmread(path)
    for element in elements:
        dataset.private_block(group, creator, create=True).add_new(*element)
    dataset.save_as(path)


@pytest.mark.parametrize("maker", ["SIEMENS", "GE MEDICAL SYSTEMS"])
def test_magnitude_and_phase_in_one_series_are_not_times(tmp_path, maker):
    data = counts(2, 3, 2, 8, 9)
    for number, (t, z, kind) in enumerate(np.ndindex(3, 2, 2)):
        named = ["ORIGINAL", "PRIMARY", "MP"[kind] if maker == "SIEMENS" else "OTHER"]
        path = tmp_path / f"{number}.dcm"
        write_dicom(path, data[kind, t, z], InstanceNumber=number, ImageType=named, Manufacturer=maker, **at(z))
        with_private(path, 0x0043, "GEMS_PARM_01", (0x30, "SS", 2 + kind if maker != "SIEMENS" else number))
    assert not check(tmp_path, data, "QTZYX", (1, 1, 1000, 1, 1)).warnings


@pytest.mark.parametrize(
    ("depths", "numbers", "warning"),
    [
        ((0, 1, 3, 4), (1, 2, 4, 5), "not evenly spaced"),
        ((0, 1, 0), (1, 2, 3), "more images than others"),
        ((0, 0, 0), (1, 2, 4), "jump from 2 to 4"),
    ],
)
def test_a_missing_file_is_warned_of(tmp_path, depths, numbers, warning):
    for depth, number in zip(depths, numbers, strict=True):
        write_dicom(tmp_path / f"{number}.dcm", counts(8, 9), InstanceNumber=number, **at(depth))
    assert warning in read_image(tmp_path).warnings[0]


@pytest.mark.parametrize(("first", "order"), [(0, [0, 1, 2]), (2, [2, 1, 0])], ids=["foot to head", "head to foot"])
def test_a_siemens_mosaic_is_in_the_order_of_its_protocol(tmp_path, first, order):
    slices = counts(4, 5, 6)
    write_dicom(path := tmp_path / "a.dcm", np.block([[*slices[:2]], [*slices[2:]]]), ImageType=["ORIGINAL", "MOSAIC"])
    private = struct.pack("<4s4s2I", b"SV10", b"\4\3\2\1", 2, 77)
    for name, value in {b"NumberOfImagesInMosaic": b"3", b"ProtocolSliceNumber": b"%d" % first}.items():
        private += struct.pack("<64si4s3i4i4s", name, 1, b"IS", 6, 1, 77, 2, 2, 77, 2, value)
    with_private(path, 0x0029, "SIEMENS CSA HEADER", (0x10, "OB", private))
    check(path, slices[order], "ZYX")


def test_united_imaging_mosaics_are_volumes_in_time(tmp_path):
    data, listed = counts(2, 6, 5, 6), [pydicom.Dataset() for _ in range(5)]
    for number, entry in enumerate(listed):
        entry.ImagePositionPatient = [0, 0, -4 * number]
    for t, slices in enumerate(data):
        mosaic, path = np.block([[*slices[:3]], [*slices[3:]]]), tmp_path / f"{t}.dcm"
        facts = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "SpacingBetweenSlices": 4, "InstanceNumber": t}
        write_dicom(path, mosaic, ImageType=["ORIGINAL", "VFRAME"], **facts)
        with_private(path, 0x0065, "Image Private Header", (0x50, "DS", 5), (0x51, "SQ", listed))
    check(tmp_path, data[:, 4::-1], "TZYX", (1, 4000, 1, 1))


@pytest.mark.parametrize(
    "syntax",
    [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless],
)
def test_the_header_is_not_parsed_again_for_each_frame(tmp_path, monkeypatch, syntax):
    write_dicom(path := tmp_path / "a.dcm", data := counts(20, 8, 9))
    dataset = pydicom.dcmread(path)
    if syntax.is_compressed:
        dataset.compress(syntax)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path)
    image, parsed, parse = read_image(path), [], pydicom.filereader.read_dataset
    monkeypatch.setattr(pydicom.filereader, "read_dataset", lambda *a, **k: parsed.append(1) or parse(*a, **k))
    np.testing.assert_array_equal(image.data.compute(scheduler="sync"), data)
    assert len(parsed) <= 3 * syntax.is_deflated
    dataset.NumberOfFrames = 10**6
    dataset.save_as(path)
    with pytest.raises(ValueError, match="changed since"):
        np.asarray(image.data)
    with pytest.raises(ValueError, match="cut short"):
        read_image(path)


@pytest.mark.parametrize(("modality", "eye"), [("OPT", "left"), ("MR", None)])
def test_only_an_ophthalmic_tomogram_has_an_eye(tmp_path, modality, eye):
    write_dicom(tmp_path / "a.dcm", counts(8, 9), Modality=modality, ImageLaterality="L")
    assert read_image(tmp_path / "a.dcm").optics.eye == eye
