"""Files, plates and folders that hold several images, or that lack some."""

import shutil
import uuid

import numpy as np
import pytest
import tifffile
import zarr

from napari_sparse_recon import read_image
from napari_sparse_recon.io.images import is_image
from napari_sparse_recon.io.listing import gaps_in
from tests.io.test_tiff import check, counts, ome_xml
from tests.io.vendor_files import write_lif, write_ndtiff, write_olympus

WELLS = ["B/2", "B/10", "AA/1"]


def describe(group, attributes):
    group.update_attributes(attributes if group.metadata.zarr_format == 2 else {"ome": attributes})


def write_image(group, data):
    group.create_array("0", data=data)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    datasets = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.5, 0.5]}]}]
    describe(group, {"multiscales": [{"axes": axes, "datasets": datasets}]})


def write_plate(path, fields, zarr_format=2):
    plate = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    describe(plate, {"plate": {"wells": [{"path": name} for name in WELLS]}})
    for number, name in enumerate(WELLS):
        describe(well := plate.create_group(name), {"well": {"images": [{"path": "0"}, {"path": "1"}]}})
        for field in range(2):
            write_image(well.create_group(str(field)), fields[2 * number + field])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_fields_of_a_plate_lie_along_p(tmp_path, zarr_format):
    write_plate(path := tmp_path / "a.zarr", data := counts(6, 8, 9), zarr_format)
    image = check(path, data, "PYX", (1, 0.5, 0.5))
    assert (image.series_count, image.notes, image.warnings) == (1, (), ())
    assert image.position_names == ("B/2/0", "B/2/1", "B/10/0", "B/10/1", "AA/1/0", "AA/1/1")
    assert check(path, data[3], "YX", (0.5, 0.5), series=3).position_names == ("B/10/1",)
    shutil.rmtree(path / "B/10/1")
    assert "5 of the 6 images" in read_image(path).warnings[0]


def test_unlike_fields_are_counted_and_each_can_be_opened(tmp_path):
    write_plate(path := tmp_path / "a.zarr", fields := [counts(8, 9 + (n == 4)) + n for n in range(6)])
    assert (read_image(path).series_count, read_image(path).notes[0][:22]) == (6, "this is the first of 6")
    for number, field in enumerate(fields):
        assert not check(path, field, "YX", (0.5, 0.5), series=number).notes


def test_the_series_of_bioformats2raw_lie_along_p(tmp_path):
    describe(root := zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2), {"bioformats2raw.layout": 3})
    for number, plane in enumerate(data := counts(11, 8, 9)):
        write_image(root.create_group(str(number)), plane)
    check(tmp_path / "a.zarr", data, "PYX", (1, 0.5, 0.5))


def test_a_zarr_that_was_moved_is_not_read_as_zeros(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=counts(3, 8, 9))
    image = read_image(tmp_path / "a.zarr")
    (tmp_path / "a.zarr").rename(tmp_path / "away")
    with pytest.raises(ValueError, match="no such file"):
        np.asarray(image.data)


def test_alike_images_of_a_lif_lie_along_p(tmp_path):
    write_lif(tmp_path / "a.lif", data := counts(3, 2, 8, 9), (1e-6,) * 3, "", copies=2)
    assert check(tmp_path / "a.lif", [data, data + 1], "PZCYX").position_names == ("a0", "a1")


def test_a_companion_opens_its_set(tmp_path):
    data, blocks = counts(2, 8, 9), ""
    for z, plane in enumerate(data):
        pointer = ome_xml(
            '<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:9"/>', identity=f'UUID="urn:uuid:{z}"'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", plane, description=pointer, metadata=None)
        blocks += f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
    sizes = 'SizeX="9" SizeY="8" SizeZ="2" SizeC="1" SizeT="1" PhysicalSizeZ="2" PhysicalSizeZUnit="µm"'
    described = ome_xml(f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{blocks}</Pixels></Image>')
    (tmp_path / "a.companion.ome").write_text(described, "utf-8")
    check(tmp_path / "a.companion.ome", data, "ZYX", (2, 1, 1))
    assert not is_image(tmp_path / "a.companion.ome")  # or a batch would do the set twice


def test_ndtiff_2_keeps_its_planes_in_a_folder(tmp_path):
    (inner := tmp_path / "Full resolution").mkdir()
    write_ndtiff(inner, [({"z": z}, plane, {}) for z, plane in enumerate(counts(3, 8, 9))])
    check(tmp_path, counts(3, 8, 9), "ZYX")
    assert is_image(tmp_path)


def test_imagexpress_stacks_are_joined_without_their_thumbnails_and_projections(tmp_path):
    data = counts(2, 2, 2, 12, 8, 9)
    for p, t, c, z in np.ndindex(2, 2, 2, 12):
        (folder := tmp_path / f"TimePoint_{t + 1}" / f"ZStep_{z}").mkdir(parents=True, exist_ok=True)
        for kind, plane in (("", data[p, t, c, z]), ("_thumb", counts(4, 4))):
            tifffile.imwrite(folder / f"run_E07_s{p + 1}_w{c + 1}{kind}{uuid.uuid4()}.tif".upper(), plane)
    image = check(tmp_path, data[:, :, :, 1:], "PTCZYX")
    assert (image.series_count, image.warnings) == (2, ())
    assert "96 image(s)" in image.notes[1]
    check(tmp_path, data[:, :, :, 0], "PTCYX", series=1)


def test_yokogawas_correction_images_are_left_out(tmp_path):
    data = counts(2, 3, 8, 9)
    for well, z in np.ndindex(2, 3):
        tifffile.imwrite(tmp_path / f"plate_D0{well + 1}_T0001F001L01A01Z0{z + 1}C01.tif", data[well, z])
    for name in ("DC_sCMOS #1_CAM1", "DC_sCMOS #2_CAM2", "SC_BP525-50_20x_M10_CH01"):
        tifffile.imwrite(tmp_path / f"{name}.tif", counts(8, 9))
    image = check(tmp_path, data, "PZYX")
    assert not image.warnings
    assert "3 image(s)" in image.notes[0]


@pytest.mark.parametrize("names", [["z{:02}"], ["scan {}"], ["c1_t{}", "c2_t{}"], ["r01c01f01p{:02}-ch1sk1fk1fl1"]])
def test_a_gap_in_numbered_planes_is_warned_of(tmp_path, names):
    for name in names:
        for number in (1, 2, 3, 7, 8, 10):
            tifffile.imwrite(tmp_path / f"{name.format(number)}.tif", counts(8, 9))
    (warning,) = read_image(tmp_path).warnings
    assert "from 3 to 7, so 4 seem" in warning


@pytest.mark.parametrize("numbers", [[], [4], [0, 5, 10], [1203, 1710, 2199]])
def test_even_steps_and_time_stamps_have_no_gaps(numbers):
    assert gaps_in(numbers, "files") == ()


@pytest.mark.parametrize(("planes", "warning"), [((1, 2, 4), "from 2 to 4"), ((1, 2, 3), "3 of the 4 planes")])
def test_an_oif_that_lacks_planes(tmp_path, planes, warning):
    files = {f"s_C001Z{z:03}": (counts(8, 9), {"a": {}}) for z in planes}
    write_olympus(tmp_path / "a.oif", files, {"Axis 3 Parameters Common": {"MaxSize": 4}})
    assert warning in read_image(tmp_path / "a.oif").warnings[0]
