import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import napari_sparse_recon as sr
from tests.local_cluster import local_cluster

from .test_commands import command

Y, X = np.indices((80, 160))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def discs(radius=10):
    return (X // 80 + 1) * (np.hypot(Y - 40, X % 80 - 40) < radius)


def recorded(labels):
    return np.random.default_rng(0).poisson(50 + ndimage.gaussian_filter(500.0 * (labels > 0), 1)).astype(np.uint16)


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_folder_is_measured_with_the_masks_that_lie_in_it():
    for name, gain in (("a", 7), ("b", 300)):
        tifffile.imwrite(f"in/{name}.tif", recorded(discs()))
        Image.fromarray((gain * discs(12)).astype(np.uint16)).save(f"in/{name}_cp_masks.png")
    tifffile.imwrite("in/c.tif", recorded(discs()))
    said = command("segment in --method labels --label-files {name}_cp_masks.png -o out --table out/table.csv", 1)
    assert "c_cp_masks.png" in said
    rows = rows_of("out/table.csv")
    assert [int(row["label"]) for row in rows] == [7, 14, 300, 600]
    assert {float(row["area (px²)"]) for row in rows} == {np.sum(discs(12) == 1)}


def test_a_recipe_takes_each_inputs_own_labels_and_notices_new_ones():
    recipe = sr.segment(recorded(discs()), method="labels", labels=discs(), label_files="masks/{name}.tif").recipe
    Path("recipe.json").write_text(json.dumps(recipe))
    Path("in/masks").mkdir()
    tifffile.imwrite("in/a.tif", recorded(discs()))
    tifffile.imwrite("in/masks/a.tif", 5 * discs().astype(np.float32))
    assert sr.run_recipe(recipe, "in/a.tif").extras["table"]["label"].tolist() == [5, 10]
    command("run recipe.json in -o out")
    tifffile.imwrite("in/masks/a.tif", discs().astype(np.uint8))
    assert "overwrite" in command("run recipe.json in -o out", 1)
    with pytest.raises(ValueError, match="labels must be given"):
        sr.run_recipe(recipe, recorded(discs()))


def test_one_file_takes_its_labels_by_name_and_never_replaces_them():
    tifffile.imwrite("a.tif", recorded(discs()))
    tifffile.imwrite("masks.ome.tif", 3 * discs().astype(np.uint8))
    before = Path("masks.ome.tif").read_bytes()
    for option in ("--labels", "--label-files"):
        command(f"segment a.tif --method labels {option} masks.ome.tif -o masks.ome.tif --overwrite", 1)
        command(f"segment a.tif --method labels {option} masks.ome.tif -o a.ome.tif --overwrite")
        assert [row["label"] for row in rows_of("a.csv")] == ["3", "6"]
    assert Path("masks.ome.tif").read_bytes() == before


@pytest.mark.parametrize(("labels", "words"), [(discs()[:40], "shape"), (discs() / 3, "whole numbers")])
def test_labels_that_do_not_fit_are_refused(labels, words):
    with pytest.raises(ValueError, match=words):
        sr.segment(recorded(discs()), method="labels", labels=labels)


@pytest.mark.parametrize(("steps", "radii"), [(1, (0, 0, 0, 20, 10, 6)), (2, (6, 6, 20, 20, 10, 10))])
def test_a_batch_shares_the_median_size_in_which_empty_and_broken_files_have_no_say(steps, radii):
    Path("in/0.tif").write_text("no image")
    for name, radius in enumerate(radii, 1):
        tifffile.imwrite(f"in/{name}.tif", recorded(discs(radius)))
    Path("recipe.json").write_text(json.dumps(segmenting_recipe(steps)))
    command("run recipe.json in -o out", 1)
    settings = [sr.read_image(f"out/{name}_segment.ome.tif").recipe["settings"] for name in (1, 4, 5, 6)]
    ((diameter, _),) = {(each["diameter"], each["background"]) for each in settings}
    assert diameter == pytest.approx(20, rel=0.2)


def segmenting_recipe(steps):
    recipe = sr.segment(recorded(discs()), share_size=True).recipe
    before = {"version": 2, "before": [{"function": "despeckle", "settings": {"method": "median"}}]}
    return recipe if steps == 1 else recipe | before


def write_series(path):
    """Two cells that pass each other in the order of rows, in a stain and in a reporter with a slope under it."""
    frames = [(np.hypot(Y - row, X - 40) < 10) + 2 * (np.hypot(Y - 80 + row, X - 120) < 10) for row in (34, 40, 46)]
    data = np.array([[recorded(labels), 100 * labels + X] for labels in frames], np.uint16)
    metadata = {"axes": "TCYX", "TimeIncrement": 5, "TimeIncrementUnit": "min", "Channel": {"Name": ["DAPI", "=GFP"]}}
    tifffile.imwrite(path, data, metadata=metadata)


def check_series(name):
    rows = sorted(rows_of(f"{name}.csv"), key=lambda row: (row["label"], row["T"]))
    assert [round(float(row["centre x (px)"])) for row in rows] == [40] * 3 + [120] * 3
    assert [float(row["time (s)"]) for row in rows] == [0, 300, 600] * 2
    assert {row["channel"] for row in rows} == {"DAPI"}
    assert [float(row["net mean =GFP"]) for row in rows] == pytest.approx([100] * 3 + [200] * 3, rel=0.08)
    assert np.asarray(sr.read_image(f"{name}.ome.tif").data)[:, 40, 40].tolist() == [1, 1, 1]


def test_a_files_series_is_tracked_with_its_times_and_channel_names():
    write_series("series.ome.tif")
    command("segment series.ome.tif --channel 0 -o out.ome.tif")
    check_series("out")
    command("segment series.ome.tif --method kmeans -o classes.ome.tif")
    assert {(row["C"], row["channel"].lstrip("'")) for row in rows_of("classes.csv")} == {("0", "DAPI"), ("1", "=GFP")}


def test_a_cluster_tracks_alike():
    write_series("series.ome.tif")
    with local_cluster(1, processes=False) as cluster:
        command(f"segment series.ome.tif --channel 0 -o out.ome.tif --scheduler {cluster.scheduler_address}")
    check_series("out")


def test_masks_are_found_on_a_cluster_and_where_sizes_are_shared():
    for name in "ab":
        tifffile.imwrite(f"in/{name}.tif", recorded(discs()))
        tifffile.imwrite(f"in/{name}_masks.tif", 4 * discs().astype(np.uint8))
    with local_cluster(1, processes=False) as cluster:
        how = f"--share-size --scheduler {cluster.scheduler_address}"
        command(f"segment in --method labels --label-files {{name}}_masks.tif {how} -o out --table out/table.csv")
    assert [row["label"] for row in rows_of("out/table.csv")] == ["4", "8", "4", "8"]


def test_the_joint_table_keeps_names_of_channels_that_hold_delimiters_or_digits():
    metadata = {"axes": "CYX", "Channel": {"Name": ["405 488", "GFP;bright"]}}
    tifffile.imwrite("in/a.ome.tif", np.stack([recorded(discs())] * 2), metadata=metadata)
    for channel, name in enumerate(metadata["Channel"]["Name"]):
        command(f"segment in --channel {channel} -o out{channel} --table table{channel}.csv")
        assert [(row["label"], row["channel"]) for row in rows_of(f"table{channel}.csv")] == [("1", name), ("2", name)]
