"""What instruments and their software write, beyond the plain form of each format."""

import struct
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom.encaps import encapsulate

from napari_sparse_recon import read_image
from napari_sparse_recon.core.calibration import Optics
from napari_sparse_recon.io.parts import read_part
from napari_sparse_recon.io.readers import nikon, plain
from napari_sparse_recon.io.readers.optics import objective_from_name
from napari_sparse_recon.methods.deconvolution.method import METHODS
from tests.io.test_formats import write_dicom
from tests.io.test_tiff import check, counts
from tests.io.vendor_files import write_czi, write_dv, write_lif


def test_a_history_of_deconvolution_is_read(tmp_path):
    planes, history = np.ones((1, 2, 8, 8), np.uint16), "<Script>&lt;DeconvolutionApplication ID='2'&gt;</Script>"
    write_dv(tmp_path / "a.dv", planes, (1, 1, 1), [500])
    with (tmp_path / "a.dv").open("r+b") as file:
        file.seek(304)  # the second title
        file.write(b"DECON3D:  4    0.1010")
    assert read_image(tmp_path / "a.dv").optics.is_deconvolved
    for text in ("", history):
        write_czi(tmp_path / f"{len(text)}.czi", [(planes[0, 0], {"X": 0, "Y": 0})], f"<Metadata>{text}</Metadata>")
        assert read_image(tmp_path / f"{len(text)}.czi").optics.is_deconvolved == bool(text)


def test_a_czi_names_its_objective_and_keeps_unlike_scenes_apart(tmp_path):
    xml = """<D><Metadata><Information><Image><ObjectiveSettings><ObjectiveRef Id="b"/></ObjectiveSettings><Dimensions>
    <T><Positions><List><Offsets>0 2.5</Offsets></List></Positions></T><Channels><Channel>
    <AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode><PinholeSizeAiry>0.6</PinholeSizeAiry></Channel>
    </Channels></Dimensions></Image><Instrument><Objectives><Objective Id="a"><LensNA>0.4</LensNA></Objective>
    <Objective Id="b"><LensNA>1.1</LensNA></Objective></Objectives></Instrument></Information></Metadata></D>"""
    scenes = counts(2, 6, 7), counts(2, 9, 5)
    blocks = [(scenes[s][t], {"X": 50 * s, "Y": 0, "T": t, "S": s}) for s, t in np.ndindex(2, 2)]
    write_czi(path := tmp_path / "a.czi", blocks, xml)
    image = check(path, scenes[0], "TYX", (2.5, 1, 1))
    assert "first of 2" in image.notes[0]
    assert METHODS[0].calibrate(image.calibration) == {"na": 1.1, "microscope": "confocal", "pinhole": 0.6}
    np.testing.assert_array_equal(read_image(path, series=1).data, scenes[1])


def test_a_czis_scenes_lie_around_their_centres_and_a_gap_in_a_mosaic_is_zero(tmp_path):
    scenes = "".join(f'<Scene Index="{n}"><CenterPosition>{100 * n},-5</CenterPosition></Scene>' for n in range(2))
    steps = "".join(f'<Distance Id="{axis}"><Value>2e-6</Value></Distance>' for axis in "XY")
    xml = f"""<D><Metadata><Information><Image><Dimensions><S><Scenes>{scenes}</Scenes></S></Dimensions></Image>
    </Information><Scaling><Items>{steps}</Items></Scaling></Metadata></D>"""
    data = counts(2, 2, 5, 11)
    data[..., 4:7] = 0
    blocks = [
        (data[s, c, :, x : x + 4], {"X": 50 * s + x, "Y": 3, "C": c, "S": s, "M": x})
        for s, c in np.ndindex(2, 2)
        for x in (0, 7)
    ]
    write_czi(tmp_path / "a.czi", blocks, xml)
    image = check(tmp_path / "a.czi", data, "PCYX", (1, 1, 2, 2))
    assert image.positions == ({"X": -10, "Y": -9}, {"X": 90, "Y": -9})
    for columns in (slice(4, 7), slice(2, 9)):
        np.testing.assert_array_equal(read_part(image.data, (1, 1, slice(1, 3), columns)), data[1, 1, 1:3, columns])


def test_leica(tmp_path):
    data = counts(3, 2, 8, 9)
    write_lif(
        tmp_path / "a.lif",
        data,
        (1e-7, 2e-7, 5e-7),
        'NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="0.8" StagePosX="0.03"',
    )
    image = check(tmp_path / "a.lif", data, "ZCYX", (0.5, 1, 0.2, 0.1))
    assert image.optics == Optics(na=1.3, immersion_index=1.46, confocal=True, pinhole=round(0.8 * 580 / 550, 2))
    assert [channel.colour for channel in image.channels] == ["#00ff00", "#ff00ff"]
    assert image.positions == ({"X": 30000},)


def test_deltavision(tmp_path):
    data = counts(2, 3, 8, 9)
    write_dv(tmp_path / "a.dv", data, (0.1, 0.2, 0.3), (525, 632))
    assert check(tmp_path / "a.dv", data, "CZYX", (1, 0.3, 0.2, 0.1)).optics == Optics((0.525, 0.632), na=1.35)


def test_an_objective_is_read_from_its_name():
    assert objective_from_name("EC Plan-Neofluar 40x/1.30 Oil DIC M27") == {
        "na": "1.30",
        "immersion": "oil",
        "magnification": "40",
    }
    assert objective_from_name("C-Apochromat 63x/1,2 W Korr") == {
        "na": "1.2",
        "immersion": "water",
        "magnification": "63",
    }
    assert objective_from_name("unknown") == {"na": None, "immersion": None, "magnification": None}


def test_the_text_of_an_nd2_tells_the_laser_and_the_disc():
    entry = SimpleNamespace(
        channel=SimpleNamespace(excitationLambdaNm=405.0), microscope=SimpleNamespace(modalityFlags=["camera"])
    )
    text = (
        "Planes: 2\r\nPlane #1:\r\n CSU-W1, Observation Mode: Confocal\r\n Line:1; ExW:405; Power: 5.0; Off\r\n"
        " Line:2; ExW:488; Power: 95.7; On\r\nPlane #2:\r\n Name: plain\r\n"
    )
    texts = nikon._channel_texts(text, 2)
    assert [nikon._excitation(entry, own) for own in texts] == pytest.approx([0.488, 0.405])
    assert [nikon._mode(entry, own) for own in texts] == ["spinning disc", "widefield"]


def test_imagej_omits_a_step_of_one_and_shifts_signed_values(tmp_path):
    data = counts(3, 8, 9).astype(np.int16) - 500
    description = "ImageJ=1.53t\nimages=3\nslices=3\nunit=micron\ncf=0\nc0=-32768.0\nc1=1.0\n"
    stored = (data.astype(int) + 32768).astype(np.uint16)
    options = {"metadata": None, "photometric": "minisblack", "resolution": (4, 4)}
    tifffile.imwrite(tmp_path / "a.tif", stored, description=description, **options)
    assert check(tmp_path / "a.tif", data, "ZYX", (1, 0.25, 0.25)).units == ("µm",) * 3


@pytest.mark.parametrize("samples", [2, 6])
def test_samples_that_are_no_colours_are_channels(tmp_path, samples):
    data = counts(8, 9, samples)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="minisblack", planarconfig="contig", metadata=None)
    check(tmp_path / "a.tif", data, "YXC", (1, 1, 1))


def test_scanimage_pages_are_channels_then_frames_then_slices(tmp_path):
    data = counts(3, 4, 2, 8, 9)
    header = (
        "state.configPath=''\rstate.acq.numberOfZSlices=3\rstate.acq.zStepSize=2\rstate.acq.numberOfChannelsSave=2\r"
    )
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for plane in data.reshape(-1, 8, 9):
            file.write(plane, description=header, metadata=None)
    check(tmp_path / "a.tif", data, "ZTCYX", (2, 1, 1, 1, 1))


@pytest.mark.parametrize(("state", "step"), [("on", 0.645), ("off", 1)])
def test_metaseries_pixels_count_only_if_calibrated(tmp_path, state, step):
    properties = [("state", "bool", state), ("x", "float", 0.645), ("y", "float", 0.645), ("units", "string", "um")]
    listed = "".join(f'<prop id="spatial-calibration-{k}" type="{kind}" value="{v}"/>' for k, kind, v in properties)
    description = f"<MetaData><PlaneInfo>{listed}</PlaneInfo></MetaData>"
    tifffile.imwrite(tmp_path / "a.tif", counts(8, 9), description=description, software="MetaSeries", metadata=None)
    check(tmp_path / "a.tif", counts(8, 9), "YX", (step, step))


def test_ome_images_of_different_wavelengths_are_not_positions(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for wavelength in (460, 520):
            file.write(counts(8, 9), metadata={"axes": "YX", "Channel": {"EmissionWavelength": wavelength}})
    assert read_image(tmp_path / "a.ome.tif").axes == "YX"
    assert read_image(tmp_path / "a.ome.tif", series=1).optics.wavelengths == (0.52,)


@pytest.mark.parametrize(
    "pattern",
    [
        "img_000000000_{stain}_{z:03}.tif",
        "plate_D08_T0001F001L01A{c:02}Z{z:02}C{c:02}.tif",
        "r01c01f01p{z:02}-ch{c}sk1fk1fl1.tiff",
        "ZSeries-001_Cycle00001_Ch{c}_{z:06}.tif",
        "s_Series014_z{z}_ch{c:02}.tif",
    ],
)
def test_a_folder_is_arranged_by_its_instrument_s_names(tmp_path, pattern):
    data = counts(2, 11, 8, 9)
    for c, z in np.ndindex(2, 11):
        tifffile.imwrite(
            tmp_path / pattern.format(c=c + 1, z=z + 1, stain=("DAPI", "GFP")[c]), data[c, z], metadata=None
        )
    image = read_image(tmp_path)
    np.testing.assert_array_equal(np.einsum(f"{image.axes}->CZYX", np.asarray(image.data)), data)
    assert not image.warnings
    assert [channel.name for channel in image.channels] == (["DAPI", "GFP"] if "stain" in pattern else [])


def test_wells_and_sites_are_positions_and_other_names_are_warned_of(tmp_path):
    for folder, pattern in (("known", "plate_B0{0}_s{1}_w{2}.tif"), ("unknown", "a{0}_q{1}_k{2}.tif")):
        (tmp_path / folder).mkdir()
        for index in np.ndindex(2, 2, 2):
            tifffile.imwrite(tmp_path / folder / pattern.format(*np.add(index, 1)), counts(2, 2, 2, 8, 9)[index])
    assert not check(tmp_path / "known", counts(2, 2, 2, 8, 9).reshape(4, 2, 8, 9), "PCYX", (1,) * 4).warnings
    assert "not understood" in read_image(tmp_path / "unknown").warnings[0]


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (pydicom.uid.JPEGLosslessSV1, lambda plane: imagecodecs.ljpeg_encode(plane, bitspersample=12)),
        (pydicom.uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (pydicom.uid.HTJ2KLossless, lambda plane: imagecodecs.htj2k_encode(plane, reversible=True)),
    ],
)
def test_compressed_dicom_with_signed_values(tmp_path, syntax, encode):
    data = (counts(2, 16, 18) % 4000).astype(np.int16) - 2000
    write_dicom(path := tmp_path / "a.dcm", data, BitsStored=12, HighBit=11)
    dataset = pydicom.dcmread(path)
    dataset.PixelData = encapsulate([bytes(encode(plane.view(np.uint16) & 4095)) for plane in data])
    dataset["PixelData"].is_undefined_length, dataset.file_meta.TransferSyntaxUID = True, syntax
    dataset.save_as(path)
    np.testing.assert_array_equal(read_image(path).data, data)


def test_a_dicom_palette_gives_colours(tmp_path):
    indices, table = counts(8, 9) % 3, np.array([[0, 10, 20], [300, 400, 500], [7, 8, 9]], np.uint16)
    attributes = {"PhotometricInterpretation": "PALETTE COLOR"}
    for name, column in zip(("Red", "Green", "Blue"), table.T, strict=True):
        attributes[f"{name}PaletteColorLookupTableDescriptor"] = [3, 0, 16]
        attributes[f"{name}PaletteColorLookupTableData"] = struct.pack("<3H", *column)
    write_dicom(tmp_path / "a.dcm", indices, **attributes)
    check(tmp_path / "a.dcm", table[indices], "YXS", (1, 1, 1))


def test_a_dicom_mosaic_is_a_volume(tmp_path):
    slices = counts(4, 5, 6)
    mosaic = np.block([[slices[0], slices[1]], [slices[2], 0 * slices[3]]])
    write_dicom(path := tmp_path / "a.dcm", mosaic, ImageType=["ORIGINAL", "MOSAIC"], SpacingBetweenSlices=3)
    with pytest.raises(ValueError, match="does not say how many"):
        read_image(path)
    dataset = pydicom.dcmread(path)
    dataset.private_block(0x0019, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 3)
    dataset.save_as(path)
    check(path, slices[:3], "ZYX", (3000, 1, 1))


def test_the_echoes_of_an_enhanced_dicom_are_not_times(tmp_path):
    def group(**attributes):
        made = pydicom.Dataset()
        made.update(attributes)
        return made

    frames = [
        group(
            MREchoSequence=[group(EffectiveEchoTime=10.0 + echo)],
            PlanePositionSequence=[group(ImagePositionPatient=[0, 0, 2 * z])],
            PlaneOrientationSequence=[group(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        )
        for echo, z in np.ndindex(2, 3)
    ]
    write_dicom(tmp_path / "a.dcm", counts(6, 8, 9), PerFrameFunctionalGroupsSequence=frames)
    check(tmp_path / "a.dcm", counts(6, 8, 9).reshape(2, 3, 8, 9), "QZYX", (1, 2000, 1, 1))


def test_a_missing_codec_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def lacking(path, series):
        raise ImportError("could not import name 'some_decode'")

    np.save(tmp_path / "a.npy", counts(8, 9))
    monkeypatch.setattr(plain, "read_npy", lacking)
    with pytest.raises(ValueError, match=r"a library lacks something .*some_decode"):
        read_image(tmp_path / "a.npy")
