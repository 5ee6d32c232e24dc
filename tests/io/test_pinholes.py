"""The sizes for the LSM 780 and 880 and the SP8 are from real files, which also state their Airy units."""

from types import SimpleNamespace

import pytest

from napari_sparse_recon.io.readers import nikon
from napari_sparse_recon.io.readers.bioformats_info import OriginalMetadata
from napari_sparse_recon.io.readers.lsm import lsm_optics
from napari_sparse_recon.io.readers.ome_xml import OmeXml


def ome_optics(microscope, power, na, channel, annotations=""):
    ome = OmeXml.parse(
        f'<OME xmlns="o"><Instrument><Microscope Model="{microscope}"/><Objective NominalMagnification="{power}" '
        f'LensNA="{na}"/></Instrument><Image><Pixels><Channel {channel}/></Pixels></Image>{annotations}</OME>'
    )
    return ome.optics(ome.image("", 0), 1)


@pytest.mark.parametrize(
    ("microscope", "power", "na", "size", "emission", "airy"),
    [
        ("LSM 780", 40, 1.4, 26.904, 449.66, 0.99),
        ("TCS SP8", 63, 1.3, 82.795, 580, 0.8),
        ("other", 63, 1.3, 80, 580, None),
    ],
)
def test_a_size_in_ome_xml_needs_the_make_of_the_microscope(microscope, power, na, size, emission, airy):
    optics = ome_optics(microscope, power, na, f'PinholeSize="{size}" EmissionWavelength="{emission}"')
    assert (optics.pinhole, optics.pinhole_size) == (airy, round(size, 2))


def test_airy_units_from_the_original_file_win():
    kept = (
        "<OriginalMetadata><Key>Information|Image|Channel|PinholeSizeAiry #1</Key><Value>1.5</Value></OriginalMetadata>"
    )
    assert ome_optics("LSM 780", 40, 1.4, 'PinholeSize="27"', kept).pinhole == 1.5


@pytest.mark.parametrize(("splitter", "airy"), [("MBS 488", 1.0), ("HFT 488", 0.52), ("MBS 405/488/555/639", None)])
def test_an_lsm_tells_its_model_by_its_beam_splitter(splitter, airy):
    detectors = [{"Acquire": 1, "PinholeDiameter": size} for size in (50.748, 0)] + [
        {"Acquire": 0, "PinholeDiameter": 9}
    ]
    track = {"Acquire": 1, "DetectionChannels": detectors, "BeamSplitters": [{"Filter": splitter}]}
    scan = {"Objective": "Plan-Apochromat 63x/1.40 Oil", "Tracks": [track]}
    assert lsm_optics({"ScanInformation": scan, "ChannelWavelength": [(5.106e-7, 5.506e-7)]}, 1).pinhole == airy


@pytest.mark.parametrize(
    ("lines", "airy"),
    [
        (
            [
                f"Information|Image|Channel|{key} = {value}"
                for key, value in {
                    "AcquisitionMode #1": "LaserScanningConfocalMicroscopy",
                    "AcquisitionMode #2": "WideField",
                    "PinholeSizeAiry #1": 1.2397,
                    "PinholeSizeAiry #2": 1,
                }.items()
            ],
            1.24,
        ),
        (["Series001 Image|ATLConfocalSettingDefinition|PinholeAiry = 0.8048"], 0.85),  # for 580 nm, and not 550
        (["a|PinholeAiry = 0.8", "b|PinholeAiry = 2"], None),
        (
            [
                "zeiss BeamSplitter Filter #1 = MBS 488/561/633",
                "zeiss DetectionChannel Pinhole Diameter = 38.4666",
                "zeiss Recording Objective = EC Plan-Neofluar 40x/1.30 Oil DIC M27",
            ],
            1.07,
        ),
        (["{Pinhole Size(um)} #1 = 55", "dObjectiveNA = 1.22", "wsObjectiveName = Plan Apo 100x"], 1),
    ],
)
def test_the_info_text_of_bioformats(lines, airy):
    assert OriginalMetadata("\r\n".join(lines)).optics(1).pinhole == airy


@pytest.mark.parametrize(
    ("lines", "confocal"),
    [
        ([f"Information|Image|Channel|AcquisitionMode #{n} = LaserScanningConfocalMicroscopy" for n in (1, 2)], True),
        ([f"Information|Image|Channel|AcquisitionMode #{n} = WideField" for n in (1, 2)], False),
        (
            [
                "Information|Image|Channel|AcquisitionMode #1 = LaserScanningConfocalMicroscopy",
                "Information|Image|Channel|AcquisitionMode #2 = WideField",
            ],
            None,
        ),
        (["productData pinholeDiameter = 190.0"], True),
        (["Series001 Image|ATLConfocalSettingDefinition|PinholeAiry = 0.8048"], True),
    ],
)
def test_one_channel_that_was_split_off_keeps_the_kind_of_microscope(lines, confocal):
    assert OriginalMetadata("\n".join(lines)).optics(1).confocal is confocal


def test_only_a_cameras_zoom_lies_before_a_nikons_pinhole():
    scope = SimpleNamespace(objectiveMagnification=60, zoomMagnification=1.5)
    assert [nikon._magnification(scope, mode) for mode in ("spinningDiskConfocal", "laserScanConfocal")] == [90, 60]
