"""Each frame is filled with 100 × its volume + 10 × its slice + its repeat, and a flyback frame with 999."""

import numpy as np
import pytest
import tifffile

from napari_sparse_recon import read_image

FAST = {
    "hFastZ.enable": "true",
    "hStackManager.actualNumSlices": 3,
    "hStackManager.numFramesPerVolume": 3,
    "hStackManager.numFramesPerVolumeWithFlyback": 5,
}
VOLUMES = 100 * np.arange(4)[:, None] + 10 * np.arange(3)
WITH_FLYBACK = np.pad(VOLUMES, ((0, 0), (0, 2)), constant_values=999).ravel()


def read(tmp_path, frames, keys, first=1, channels=1):
    usual = {"hChannels.channelSave": list(range(1, channels + 1)), "hRoiManager.scanFrameRate": 20}
    header = "SI.LINE_FORMAT_VERSION = 1\n" + "".join(f"SI.{key} = {value}\n" for key, value in (usual | keys).items())
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as file:
        for number, value in enumerate(frames, first):
            for channel in range(channels):
                page = np.full((8, 9), value + 1000 * channel, np.int16)
                file.write(page, software=header, description=f"frameNumbers = {number}\n", metadata=None)
    image = read_image(tmp_path / "a.tif")
    return image, np.asarray(image.data)[..., 0, 0]


@pytest.mark.parametrize(
    "keys",
    [
        FAST,
        {
            "hFastZ.enable": "true",
            "hFastZ.discardFlybackFrames": "true",
            "hFastZ.numDiscardFlybackFrames": 2,
            "hStackManager.numSlices": 3,
            "hStackManager.framesPerSlice": "Inf",
        },
    ],
    ids=["2020", "2016"],
)
def test_flyback_frames_are_left_out(tmp_path, keys):
    image, values = read(tmp_path, WITH_FLYBACK[:-2], keys, channels=2)
    np.testing.assert_array_equal(values, VOLUMES[..., None] + [0, 1000])
    assert (image.axes, image.scale[0], image.warnings, image.optics.microscope) == ("TZCYX", 0.25, (), "two-photon")


def test_a_file_that_begins_and_ends_within_a_volume_keeps_its_planes_in_place(tmp_path):
    image, values = read(tmp_path, WITH_FLYBACK[1:-4], FAST, first=2)
    np.testing.assert_array_equal(values, VOLUMES[1:3])
    assert image.warnings[0].startswith("3 frames")


def test_fewer_volumes_than_were_asked_for_are_warned_of(tmp_path):
    assert (
        "4 of the 9 volumes"
        in read(tmp_path, WITH_FLYBACK, FAST | {"hStackManager.actualNumVolumes": 9})[0].warnings[0]
    )


def test_repeated_slow_stacks_with_a_stale_step(tmp_path):
    frames = VOLUMES[..., None] + np.arange(2)
    keys = {
        "hStackManager.actualNumSlices": 3,
        "hStackManager.framesPerSlice": 10,
        "hScan2D.logAverageFactor": 5,
        "hStackManager.stackZStepSize": 1,
        "hStackManager.actualStackZStepSize": -2.5,
    }
    image, values = read(tmp_path, frames.ravel(), keys)
    np.testing.assert_array_equal(values, frames)
    assert (image.axes, image.calibration.spacing) == ("TZQYX", {"Z": 2.5})


def test_averaged_frames_are_further_apart_and_a_stack_that_is_off_has_no_slices(tmp_path):
    keys = {"hScan2D.logAverageFactor": 10, "hStackManager.enable": "false", "hStackManager.numSlices": 3}
    image, values = read(tmp_path, range(6), keys)
    assert (image.axes, image.scale[0], values.tolist()) == ("TYX", 0.5, [0, 1, 2, 3, 4, 5])
