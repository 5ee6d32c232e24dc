"""NDTiff, MRC, Imaris, ICS, Olympus and Cirrus files."""

import gzip
import pickle
import struct
import sys

import hdf5plugin
import numpy as np
import pytest
import tifffile

from napari_sparse_recon import read_image
from napari_sparse_recon.core.calibration import Channel, Optics
from napari_sparse_recon.io.images import is_image
from napari_sparse_recon.io.parts import read_part
from tests.io.test_tiff import check, counts
from tests.io.vendor_files import write_dv, write_ims, write_ndtiff, write_oir, write_olympus


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-9])
    return path


def test_ndtiff_takes_its_steps_and_positions_from_its_planes(tmp_path):
    data = counts(2, 3, 2, 8, 9)
    planes = [
        (
            {"position": p, "z": z - 1, "channel": ("GFP", "DAPI")[c]},
            data[p, z, c],
            {"PixelSizeUm": 0.1, "ZPosition_um_Intended": 7 + 0.25 * z, "XPosition_um_Intended": 40 * p},
        )
        for p, z, c in np.ndindex(2, 3, 2)
    ]
    write_ndtiff(tmp_path, planes[:-1])
    data[-1, -1, -1] = 0
    image = check(tmp_path, data, "PZCYX", (1, 0.25, 1, 0.1, 0.1))
    assert (image.positions, image.channels) == (
        ({"Z": 7, "X": 0}, {"Z": 7, "X": 40}),
        (Channel("GFP"), Channel("DAPI")),
    )
    assert "never acquired" in image.warnings[0]


def test_an_imagej_origin_is_the_pixel_at_zero(tmp_path):
    metadata = {"unit": "um", "xorigin": -8, "yorigin": 2}
    tifffile.imwrite(tmp_path / "a.tif", counts(8, 9), imagej=True, resolution=(4, 4), metadata=metadata)
    assert read_image(tmp_path / "a.tif").positions == ({"Y": -0.5, "X": 2},)


def write_mrc(path, data, mode, *, order="<", group=1, axes=(1, 2, 3), cell=None, imod=(0, 0), version=20140):
    sizes, header = data.shape[::-1], bytearray(1024 + 80)
    cell = cell or [size * step for size, step in zip(sizes, (10, 20, 30), strict=True)]
    struct.pack_into(
        f"{order}10i6f3i3f2i", header, 0, *sizes, mode, 2, 0, 0, *sizes, *cell, *[90] * 3, *axes, 0, 0, 0, group, 80
    )
    struct.pack_into(f"{order}i", header, 108, version)
    struct.pack_into(f"{order}2i", header, 152, *imod)
    header[208:214] = b"MAP " + (b"\x44\x44" if order == "<" else b"\x11\x11")
    path.write_bytes(header + data.astype(data.dtype.newbyteorder(order)).tobytes())
    return path


@pytest.mark.parametrize("order", "<>")
def test_mrc(tmp_path, order):
    data = counts(3, 8, 9).astype(np.float32)
    image = check(write_mrc(tmp_path / "a.map", data, 2, order=order), data[:, ::-1], "ZYX", (0.003, 0.002, 0.001))
    assert (image.positions, image.axes_recorded) == (({"X": 0.002, "Y": -0.014},), True)
    np.testing.assert_array_equal(read_part(image.data, (1, slice(1, 3))), data[1, 6:4:-1])
    assert read_image(write_mrc(tmp_path / "b.mrc", data, 2, axes=(3, 1, 2))).axes == "YXZ"
    stack = read_image(write_mrc(tmp_path / "c.st", data, 2, group=0, cell=(9, 8, 3)))
    assert (stack.axes_recorded, stack.units) == (False, ("", "", ""))
    with pytest.raises(ValueError, match="cut short"):
        read_image(cut_short(tmp_path / "a.map"))


@pytest.mark.parametrize(
    ("marks", "dtype"),
    [({}, "i1"), ({"version": 0}, "u1"), ({"imod": (1146047817, 0)}, "u1"), ({"imod": (1146047817, 1)}, "i1")],
)
def test_whether_the_bytes_of_an_mrc_are_signed(tmp_path, marks, dtype):
    data = counts(3, 8, 9).astype(dtype)
    np.testing.assert_array_equal(read_image(write_mrc(tmp_path / "a.mrc", data, 0, **marks)).data, data[:, ::-1])


def test_an_mrc_from_priism_has_channels_and_other_maps_are_no_images(tmp_path):
    write_dv(tmp_path / "a.mrc", data := counts(2, 3, 8, 9), (0.1, 0.2, 0.3), (525, 632))
    check(tmp_path / "a.mrc", data, "CZYX", (1, 0.3, 0.2, 0.1))
    (tmp_path / "script.map").write_text("{}" * 200)
    assert not is_image(tmp_path / "script.map")


@pytest.mark.parametrize("storage", [{}, hdf5plugin.LZ4()], ids=["gzip", "lz4"])
def test_imaris(tmp_path, storage):
    data = counts(2, 2, 3, 10, 9)
    extent = {"ExtMin0": 100, "ExtMax0": 109, "ExtMin1": 0, "ExtMax1": 5, "ExtMin2": -3, "ExtMax2": 3, "Unit": "um"}
    scope = {"NumericalAperture": 1.22, "LensPower": 100, "MicroscopeMode": "SpinningDiskConfocal"}
    info = {
        "Image": extent | scope,
        "Channel 0": {"Name": "µ-GFP", "Color": "0 1.000 -0.0", "LSMEmissionWavelength": "500 nm", "LSMPinhole": 40},
        "Channel 1": {"Name": "(name not specified)"},
        "TimeInfo": {"TimePoint1": "2024-01-01 23:59:59.000", "TimePoint2": "2024-01-02 00:00:01.500"},
    }
    write_ims(tmp_path / "a.ims", data, info, **storage)
    image = check(tmp_path / "a.ims", data, "TCZYX", (2.5, 1, 2, 0.5, 1))
    assert (image.positions, image.channels) == (
        ({"X": 100.5, "Y": 0.25, "Z": -2},),
        (Channel("µ-GFP", "#00ff00"), Channel()),
    )
    assert (image.optics.wavelengths, image.optics.spinning_disc, image.optics.pinhole) == ((0.5, None), True, 0.8)
    np.testing.assert_array_equal(image.coarser[0], data[..., ::2, ::2])


def test_a_missing_hdf5_codec_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    write_ims(tmp_path / "a.ims", counts(1, 1, 3, 8, 9), {})
    monkeypatch.setattr("h5py.h5z.filter_avail", lambda code: False)
    with pytest.raises(ValueError, match=r"may be sound.*formats"):
        read_image(tmp_path / "a.ims")


ICS = """\t
ics_version\t{version}
layout\torder\tbits\tx\ty\tz\tch\tt
layout\tsizes\t16\t9\t8\t3\t2\t1
representation\tformat\tinteger
representation\tsign\tunsigned
representation\tcompression\t{compression}
representation\tbyte_order\t2\t1
parameter\torigin\t0\t5\t0\t0\t0\t0
parameter\tscale\t1\t100\t0.2\t0.5\t1\t1
parameter\tunits\trelative\tnm\tmicrometers\tµm\tundefined\ts
sensor\ttype\tIncohConfMicroscope\tIncohConfMicroscope
sensor\ts_params\tPinholeRadius\t250\t0.3
sensor\ts_params\tLambdaEm\t500\t600
sensor\ts_params\tNumAperture\t1.22
history\tcomment\tthe end
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("compression", ["uncompressed", "gzip"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_ics(tmp_path, version, compression, newline):
    data = counts(2, 3, 8, 9)
    pixels = (gzip.compress if compression == "gzip" else bytes)(data.astype(">u2").tobytes())
    header = ICS.format(version=version, compression=compression) + "end\t\n" * (version == "2.0")
    header = header.replace("\n", newline).encode("utf-8" if compression == "gzip" else "latin-1")
    (tmp_path / "a.ics").write_bytes(header + pixels * (version == "2.0"))
    if version == "1.0":
        with pytest.raises(ValueError, match=r"a\.ids is missing"):
            read_image(tmp_path / "a.ics")
        (tmp_path / "a.ids").write_bytes(pixels)
        assert read_image(tmp_path / "a.ids").axes == "CZYX"
        assert not is_image(tmp_path / "a.ids")  # or a batch would do it twice
    image = check(tmp_path / "a.ics", data, "CZYX", (1, 0.5, 0.2, 0.1))
    assert (image.optics, image.positions) == (Optics((0.5, 0.6), na=1.22, confocal=True, pinhole=1), ({"X": 0.005},))
    with pytest.raises(ValueError, match="cut short"):
        read_image(cut_short(cut_short(image.files[-1])))


@pytest.mark.parametrize("name", ["a [1].oif", "a.oib"])
def test_olympus(tmp_path, name):
    data = counts(2, 3, 8, 9)
    lens = {"Magnification": 50, "ObjectiveLens NAValue": 1.22, "ObjectiveLens Name": '"UPLSAPO 50X O"'}
    planes = {
        f"s_C{c + 1:03}Z{z + 1:03}": (
            data[c, z],
            {"Axis 3 Parameters": {"AbsPositionValue": 9000 - 400 * z}, "Acquisition Parameters Common": lens},
        )
        for c, z in np.ndindex(2, 3)
    }
    main = {
        "Reference Image Parameter": {"WidthConvertValue": "0,25.0", "WidthUnit": '"um"', "HeightUnit": '"ms"'},
        "Acquisition Parameters Common": {"PinholeDiameter": 191000},
        "Channel 1 Parameters": {"CH Name": '"CH1"', "DyeName": '"EGFP"', "EmissionWavelength": 500},
        "Channel 2 Parameters": {"CH Name": '"TD1"', "DyeName": '"None"', "EmissionWavelength": 0},
    }
    write_olympus(tmp_path / name, planes | {"s_C001-R001": (counts(4, 4), {"a": {}})}, main)
    image = check(tmp_path / name, data, "CZYX", (1, 0.4, 1, 0.25))
    assert image.optics == Optics((0.5, None), (), 1.22, 1.518, True, pinhole=2, pinhole_size=191)
    assert (image.channels, image.positions) == ((Channel("EGFP"), Channel("TD1")), ({"Z": 9},))


def test_oir(tmp_path):
    band = "<startWavelength>500</startWavelength><endWavelength>540</endWavelength>"
    channels = "".join(
        f"<channel id='c{n}' order='{n}'><name>CH{n}</name>{band}<pinholeDiameter>190</pinholeDiameter></channel>"
        for n in range(2)
    )
    lens = "<objectiveLens><naValue>0.4</naValue><refraction>1.0</refraction></objectiveLens>"
    write_oir(tmp_path / "a.oir", data := counts(3, 2, 8, 9), f"{channels}{lens}<length><x>0.1</x><y>0.2</y></length>")
    if sys.version_info < (3, 12):
        with pytest.raises(ValueError, match=r"needs Python 3\.12"):
            read_image(tmp_path / "a.oir")
        return
    image = check(tmp_path / "a.oir", data, "ZCYX", (0.5, 1, 0.2, 0.1))
    assert image.optics == Optics((0.52, 0.52), (), 0.4, 1.0, True, pinhole_size=190)
    assert (image.channels, image.positions) == ((Channel("CH0"), Channel("CH1")), ({"Z": 10},))


@pytest.mark.parametrize(
    ("name", "shape", "scale"),
    [
        ("P1_Macular Cube 512x128_1-2-2020_9-0-0_OD_sn1_cube_z.img", (128, 1024, 512), (46.875, 1.953125, 11.71875)),
        ("renamed.img", (200, 1024, 200), (30, 1.953125, 30)),
        ("P1_Anterior Segment Cube 512x128_OD_cube_raw.img", (128, 1024, 512), (1, 1, 1)),
    ],
)
def test_a_cirrus_cube_is_turned_the_right_way_up(tmp_path, name, shape, scale):
    np.memmap(tmp_path / name, np.uint8, "w+", shape=shape)[3, 5, 7] = 9
    image = read_image(tmp_path / name)
    assert (image.data.shape, image.axes, image.scale) == (shape, "ZYX", scale)
    assert np.argwhere(np.asarray(pickle.loads(pickle.dumps(image.data))[3])).tolist() == [[1018, shape[2] - 8]]


def test_another_img_is_not_taken_for_a_cube(tmp_path):
    for name in ("disk.img", "P1_Macular Cube 512x128_OD_cube_z.img"):
        (tmp_path / name).write_bytes(bytes(512 * 128 * 3))
        assert not is_image(tmp_path / name)
        with pytest.raises(ValueError, match="no whole Cirrus cube"):
            read_image(tmp_path / name)


def test_a_gzipped_ics_cannot_claim_more_than_gzip_could_hold(tmp_path):
    (tmp_path / "a.ics").write_text(ICS.format(version="1.0", compression="gzip").replace("9\t8", "90000\t80000"))
    (tmp_path / "a.ids").write_bytes(gzip.compress(bytes(99)))
    with pytest.raises(ValueError, match="more data than the file holds"):
        read_image(tmp_path / "a.ics")
