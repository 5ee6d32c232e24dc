import pickle
import struct
import uuid

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_sparse_recon import read_image
from napari_sparse_recon.core.calibration import Optics, microns, seconds
from tests.io.vendor_files import write_micromanager


def counts(*shape):
    return np.random.default_rng(0).integers(0, 60_000, shape, np.uint16)


def check(path, data, axes, scale=None, **how):
    image = read_image(path, **how)
    assert image.axes == axes
    assert image.scale == pytest.approx(scale or (1,) * len(axes))
    assert image.data.dtype.isnative
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)
    return image


def ome_xml(pixels, before="", identity=""):
    return (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {identity}>'
        f"{before}{pixels}</OME>"
    )


@pytest.mark.parametrize("storage", [{}, {"byteorder": ">"}, {"truncate": True}, {"compression": "lzw"}])
def test_imagej_hyperstack(tmp_path, storage):
    data = counts(2, 3, 2, 8, 9)
    metadata = {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 400, "zunit": "nm", "finterval": 2, "tunit": "min"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 5), metadata=metadata, **storage)
    image = check(tmp_path / "a.tif", data, "TZCYX", (120, 0.4, 1, 0.2, 0.25))
    assert image.units == ("s", "µm", "", "µm", "µm")
    assert image.axes_recorded
    assert not isinstance(image.data, np.ndarray)


@pytest.mark.parametrize("planes", [2, 3, 4, 5])
@pytest.mark.filterwarnings("ignore:.*stored as RGB")
def test_a_plain_stack_is_never_colour_and_its_axes_are_a_guess(tmp_path, planes):
    tifffile.imwrite(tmp_path / "a.tif", data := counts(planes, 8, 9), resolution=(72, 72))
    assert not check(tmp_path / "a.tif", data, "ZYX").axes_recorded


def test_planes_appended_one_by_one_make_a_stack(tmp_path):
    for plane in (data := counts(5, 8, 9)):
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    check(tmp_path / "a.tif", data, "ZYX")


def test_jpeg_colour_and_a_resolution_in_centimetres(tmp_path):
    data = np.full((16, 24, 3), 128, np.uint8)
    options = {"resolution": (20_000, 20_000), "resolutionunit": "CENTIMETER", "metadata": None}
    tifffile.imwrite(tmp_path / "a.TIF", data, compression="jpeg", photometric="rgb", **options)
    check(tmp_path / "a.TIF", data, "YXS", (0.5, 0.5, 1))


def test_optics_in_imagej_info_are_dropped_where_the_channels_no_longer_match(tmp_path):
    info = "\n".join(
        [f"Information|Image|Channel|EmissionWavelength #{n} = {nm}" for n, nm in ((1, 520), (2, 610))]
        + ["Information|Instrument|Objective|LensNA = 1.4", "Information|Instrument|Objective|Immersion = Oil"]
    )
    for channels, wavelengths in ((2, (0.52, 0.61)), (1, ())):
        tifffile.imwrite(
            tmp_path / "a.tif", counts(channels, 8, 9), imagej=True, metadata={"axes": "CYX", "Info": info}
        )
        assert read_image(tmp_path / "a.tif").optics == Optics(wavelengths, na=1.4, immersion_index=1.518)


def test_ome_units_optics_and_plane_positions(tmp_path):
    planes = "".join(
        f'<Plane TheZ="{z}" TheC="0" TheT="0" PositionZ="{at}" PositionZUnit="mm"/>'
        for z, at in enumerate((0.001, 0.003, 0.009))
    )
    description = ome_xml(
        '<Image ID="Image:0"><ObjectiveSettings ID="O:1" RefractiveIndex="1.33"/><Pixels DimensionOrder="XYZCT" '
        'Type="uint16" SizeX="9" SizeY="8" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="65" PhysicalSizeXUnit="nm" '
        'PhysicalSizeY="0.065"><Channel EmissionWavelength="510" AcquisitionMode="SpinningDiskConfocal"/>'
        f"<TiffData/>{planes}</Pixels></Image>",
        '<Instrument><Objective ID="O:0" LensNA="0.3"/><Objective ID="O:1" LensNA="1.2"/></Instrument>',
    )
    data = counts(3, 8, 9)
    tifffile.imwrite(tmp_path / "a.ome.tif", data, description=description, metadata=None, photometric="minisblack")
    image = check(tmp_path / "a.ome.tif", data, "ZYX", (1, 0.065, 0.065))
    assert image.optics == Optics((0.51,), (), 1.2, 1.33, True, (1, 3, 9), spinning_disc=True)


@pytest.mark.parametrize("master", ["z0.ome.tif", "set.companion.ome"])
def test_any_file_of_a_set_opens_all_of_it_and_a_missing_one_is_noticed(tmp_path, master):
    data, ids = counts(3, 8, 9), [f"urn:uuid:{uuid.UUID(int=z)}" for z in range(4)]
    blocks = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">{ids[z]}</UUID></TiffData>'
        for z in range(3)
    )
    whole = ome_xml(
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" SizeZ="3" SizeC="1" '
        f'SizeT="1" PhysicalSizeZ="2">{blocks}</Pixels></Image>',
        identity=f'UUID="{ids[0 if master.endswith("tif") else 3]}"',
    )
    (tmp_path / "set.companion.ome").write_text(whole)
    for z, plane in enumerate(data):
        part = ome_xml(f'<BinaryOnly MetadataFile="{master}"/>', identity=f'UUID="{ids[z]}"')
        name = f"z{z}.ome.tif"
        tifffile.imwrite(tmp_path / name, plane, description=whole if name == master else part, metadata=None)
    for path in (tmp_path / "z0.ome.tif", tmp_path / "z2.ome.tif", tmp_path):
        assert len(check(path, data, "ZYX", (2, 1, 1)).files) == 3
    (tmp_path / "z1.ome.tif").unlink()
    with pytest.raises(ValueError, match="lacks 1 of its 3 planes"):
        read_image(tmp_path / "z2.ome.tif")


def test_like_ome_images_are_positions_and_unlike_ones_are_series(tmp_path):
    for name, shapes in (("like.ome.tif", [(2, 8, 9)] * 2), ("unlike.ome.tif", [(2, 8, 9), (2, 5, 6)])):
        with tifffile.TiffWriter(tmp_path / name) as file:
            for number, shape in enumerate(shapes):
                file.write(counts(*shape) + number, metadata={"axes": "ZYX", "PhysicalSizeZ": 3})
    check(tmp_path / "like.ome.tif", [counts(2, 8, 9), counts(2, 8, 9) + 1], "PZYX", (1, 3, 1, 1))
    assert "first of 2 images" in read_image(tmp_path / "unlike.ome.tif").notes[0]
    check(tmp_path / "unlike.ome.tif", counts(2, 5, 6) + 1, "ZYX", (3, 1, 1), series=1)
    with pytest.raises(ValueError, match="no series 2"):
        read_image(tmp_path / "unlike.ome.tif", series=2)


def test_micromanager_positions_in_separate_files_and_an_acquisition_stopped_early(tmp_path):
    data = counts(2, 2, 3, 8, 9)
    data[1, 1, 2] = 0
    summary = {"Frames": 2, "Positions": 2, "Slices": 3, "Channels": 1, "z-step_um": -0.5, "Interval_ms": 1500}
    for position in range(2):
        planes = {(0, z, t, position): data[t, position, z] for t, z in np.ndindex(2, 3) if data[t, position, z].any()}
        write_micromanager(tmp_path / f"scan_MMStack_Pos{position}.ome.tif", planes, summary, 0.11)
    image = check(tmp_path / "scan_MMStack_Pos0.ome.tif", data, "TPZYX", (1.5, 1, 0.5, 0.11, 0.11))
    assert "never acquired" in image.warnings[0]
    assert image.positions == ({"X": 10}, {"X": 510})


@pytest.mark.parametrize("storage", [{}, {"tile": (256, 256), "compression": "zlib"}])
def test_a_large_plane_is_read_in_parts(tmp_path, monkeypatch, storage):
    monkeypatch.setattr("napari_sparse_recon.io.lazy._LARGE_PLANE", 2**20)
    data = np.add.outer(np.arange(4200, dtype=np.uint16), np.arange(4100, dtype=np.uint16) * 7)
    tifffile.imwrite(tmp_path / "a.tif", data, **storage)
    lazy = read_image(tmp_path / "a.tif").data
    assert max(lazy.chunksize) < 4100
    np.testing.assert_array_equal(lazy[2000:2100:3, 4000:], data[2000:2100:3, 4000:])


def test_a_pyramid(tmp_path):
    data = counts(2, 32, 48)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(data, subifds=1, tile=(16, 16), metadata={"axes": "CYX"})
        file.write(data[:, ::2, ::2], subfiletype=1, tile=(16, 16))
    np.testing.assert_array_equal(check(tmp_path / "a.ome.tif", data, "CYX").coarser[0], data[:, ::2, ::2])


DIALECTS = [
    {"imagej": True, "metadata": {"axes": "ZYX"}},
    {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
    {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeZ": 2}},
    {"metadata": None},
    {"compression": "zlib"},
    {},
]


@pytest.mark.parametrize("dialect", DIALECTS)
@given(share=st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_refused_or_read_whole(tmp_path_factory, dialect, share):
    path, data = tmp_path_factory.mktemp("cut") / "a.tif", counts(5, 20, 30)
    tifffile.imwrite(path, data, **dialect)
    scale, content = read_image(path).scale, path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    try:
        image = read_image(path)
    except ValueError as error:
        message = str(error)
    else:
        np.testing.assert_array_equal(image.data, data)
        assert image.scale == scale
        return
    assert message.startswith("a.tif cannot be read: it")
    assert "\n" not in message


@pytest.mark.parametrize("storage", [{}, {"compression": "zlib"}])
@pytest.mark.parametrize("side", [60_000, 2**31 - 1])
def test_a_header_that_claims_an_absurd_plane(tmp_path, storage, side):
    tifffile.imwrite(path := tmp_path / "a.tif", counts(8, 9), metadata=None, **storage)
    with tifffile.TiffFile(path) as file:
        places = [file.pages.first.tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    content = bytearray(path.read_bytes())
    for place in places:
        struct.pack_into("<I", content, place, side)
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"absurd size|more data than the file holds"):
        read_image(path)


def test_a_header_that_claims_absurdly_many_planes(tmp_path):
    description = ome_xml(
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" SizeZ="1" SizeC="1" '
        'SizeT="2000000000"><TiffData/></Pixels></Image>'
    )
    tifffile.imwrite(tmp_path / "a.ome.tif", counts(8, 9), description=description, metadata=None)
    with pytest.raises(ValueError, match="absurd size"):
        read_image(tmp_path / "a.ome.tif")


@pytest.mark.parametrize("storage", [{}, {"compression": "zlib"}])
def test_a_file_replaced_after_opening_is_not_read_as_the_old_one(tmp_path, storage):
    tifffile.imwrite(tmp_path / "a.tif", counts(5, 8, 9), **storage)
    lazy = read_image(tmp_path / "a.tif").data
    tifffile.imwrite(tmp_path / "a.tif", counts(6, 8, 9), **storage)
    with pytest.raises(ValueError, match="changed since it was opened"):
        np.asarray(lazy)


@pytest.mark.parametrize("unit", ["um", "µm", "μm", "\\u00B5m", "Âµm", "microns", "Micrometres", " micrometer "])
def test_spellings_of_a_micron(unit):
    assert microns("0,25", unit) == 0.25


@given(*[st.text("0123456789.,-+einfa\\uµms ")] * 2)
def test_any_other_text_is_an_unknown_step(value, unit):
    assert microns(value, unit + "?") is None
    assert seconds(value + "?", "s") is None
