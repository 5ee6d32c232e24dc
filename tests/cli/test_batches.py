"""A batch does all that it is given, on one scale, and harms none of it."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import napari_sparse_recon as sr
from tests.cli.test_commands import command, in_scratch_folder  # noqa: F401
from tests.engine.test_assumptions import discs, recipe
from tests.local_cluster import local_cluster

MEDIAN = "despeckle --method median"


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("segment b.tif -o results --table b.tif", 2),
        ("segment b.tif -o results --table results/b_segment.ome.tif", 2),
        (f"{MEDIAN} b.tif b_despeckle.ome.tif -o .", 1),
        (f"{MEDIAN} . -o .", 1),
        ("deconvolve b.tif --psf b_despeckle.ome.tif -o b_despeckle.ome.tif", 1),
    ],
)
def test_no_input_is_overwritten(line, status):
    for name in ("b.tif", "b_despeckle.ome.tif"):
        tifffile.imwrite(name, discs())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    command(f"{line} --overwrite", status)
    assert {path: path.read_bytes() for path in before} == before


def write_scenes():
    scenes = [discs(), discs(1)[:32], discs(2)[:32, :32]]
    with tifffile.TiffWriter("a.ome.tif") as file:
        for scene in scenes:
            file.write(scene)
    tifffile.imwrite("a_series1.tif", discs())
    return scenes


def test_every_image_of_a_file_gets_a_result_and_rows():
    write_scenes()
    line = "segment a.ome.tif a_series1.tif -o out --table all.csv"
    assert "4 done" in command(line)
    assert "4 already done" in command(line)
    found = [(row["file"], row["series"]) for row in rows_of("all.csv")]
    assert found == [("a.ome.tif", series) for series in "0000112"] + [("a_series1.tif", "")] * 4
    names = ("a", "a_series1_", "a_series2", "a_series1")
    assert [sr.read_image(f"out/{name}_segment.ome.tif").data.max() for name in names] == [4, 2, 1, 4]
    assert "holds 3 images" in sr.run_recipe(recipe("segment"), "a.ome.tif").warnings[0]
    command("segment a.ome.tif --series 2 -o one")
    assert [path.name for path in Path("one").glob("*.tif")] == ["a_segment.ome.tif"]


def test_so_it_does_on_a_cluster():
    scenes = write_scenes()
    with local_cluster(1, processes=False) as cluster:
        assert "3 done" in command(f"{MEDIAN} a.ome.tif -o out.ome.tif --scheduler {cluster.scheduler_address}")
    shapes = [sr.read_image(f"out{mark}.ome.tif").data.shape for mark in ("", "_series1", "_series2")]
    assert shapes == [scene.shape for scene in scenes]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("ending", ["ome.tif", "ome.zarr"])
def test_no_name_costs_a_batch_its_table(ending):
    Path("in").mkdir()
    for name in (b"caf\xe9.tif", "細胞.tif".encode(), b'a,"b";\nc.tif', b" =1+1.tif", b"b.tif"):
        tifffile.imwrite(f"in/{os.fsdecode(name)}", discs())
    for _ in range(2):
        command(f"segment in -o out --table all.csv --format {ending}")
    names = {"caf\\xe9.tif", "細胞.tif", 'a,"b";\nc.tif', "' =1+1.tif", "b.tif"}
    assert sorted(row["file"] for row in rows_of("all.csv")) == sorted([*names] * 4)


@pytest.mark.parametrize(("gain", "step"), [(1, 1), (2.0**-12, 2.0**-18), (100, 2)])
def test_control_and_treated_share_one_scale_in_16_bits(gain, step):
    images = {"control": gain * discs().astype(np.float32), "treated": 4 * gain * discs().astype(np.float32)}
    for name, image in images.items():
        tifffile.imwrite(f"{name}.tif", image)
    line = f"{MEDIAN} control.tif treated.tif -o out --dtype uint16"
    command(line)
    for name, image in images.items():
        expected, path = sr.despeckle(image, method="median").data, f"out/{name}_despeckle.ome.tif"
        np.testing.assert_allclose(tifffile.imread(path), expected / step, atol=0.76)
        np.testing.assert_allclose(sr.read_image(path).data, expected, atol=0.76 * step)
    assert "2 already done" in command(line)


def test_dim_counts_are_stored_as_they_are_and_channels_can_be_chosen():
    tifffile.imwrite("dim.tif", image := np.stack([discs(), discs(1)]) // 20)
    command(f"{MEDIAN} dim.tif --axes CYX --channels 1 -o out.ome.tif --dtype uint16")
    expected = [image[0], sr.despeckle(image[1], method="median").data]
    np.testing.assert_allclose(tifffile.imread("out.ome.tif"), expected, atol=0.5)


def test_help_can_be_redirected_under_a_code_page_without_greek():
    line = [sys.executable, "-c", "from napari_sparse_recon.cli import main; main()", "super-resolve", "--help"]
    ended = subprocess.run(line, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, check=True)
    assert rb"One \u03b3 for" in ended.stdout


def test_a_cluster_passes_channels_through_as_well():
    tifffile.imwrite(
        "a.tif", image := np.stack([discs(seed) for seed in range(3)]), imagej=True, metadata={"axes": "CYX"}
    )
    with local_cluster(1, processes=False) as cluster:
        command(f"{MEDIAN} a.tif --channels 0,2 -o out.ome.zarr --scheduler {cluster.scheduler_address}")
    expected = sr.despeckle(image, axes="CYX", method="median").data
    expected[1] = image[1]
    np.testing.assert_array_equal(sr.read_image("out.ome.zarr").data, expected)


def test_every_well_of_a_plate_is_done():
    plate = zarr.open_group("plate.zarr", mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
    for well, image in (("A/1", discs()), ("B/2", discs(1)[:32])):
        plate.require_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        field = plate.require_group(f"{well}/0")
        field.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]
        field.create_array("0", data=image)
    command("segment plate.zarr -o out --table all.csv")
    assert [row["series"] for row in rows_of("all.csv")] == list("000011")
