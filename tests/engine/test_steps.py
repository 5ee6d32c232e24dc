"""Recipes of several steps, against the functions called one after the other."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import napari_sparse_recon as sr
from napari_sparse_recon.cli import main
from napari_sparse_recon.core.calibration import Optics
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from tests.engine.test_run import box_mean, noise

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-2" / "recipes" / "phase_then_segment.json"


def stack_of_cells(count, pixel, wavelength):
    """Three planes around the focus of a row of round cells, by the paraxial propagator."""
    y, x = np.indices((64, 96))
    phase = sum(np.exp(-((np.hypot(y - 32, x - 20 - 28 * cell) / 7) ** 4)) for cell in range(count))
    squared = np.fft.fftfreq(64, pixel)[:, None] ** 2 + np.fft.fftfreq(96, pixel) ** 2
    planes = [np.fft.fft2(np.exp(1j * phase)) * np.exp(-1j * np.pi * wavelength * z * squared) for z in (-1, 0, 1)]
    return np.random.default_rng(0).poisson(1e4 * np.abs(np.fft.ifft2(planes)) ** 2).astype(np.uint16)


def write_cells(path, count, pixel=0.3, wavelength=0.5):
    path.parent.mkdir(exist_ok=True)
    stack = stack_of_cells(count, pixel, wavelength)
    write_image(path, stored_image(stack, "ZYX", {"Z": 1, "Y": pixel, "X": pixel}, optics=Optics((wavelength,))))
    phase = sr.retrieve_phase(stack, z_step=1, pixel_size=pixel, wavelength=wavelength, method="tie-tikhonov")
    return sr.segment(phase.data, spacing=pixel, wavelength=wavelength)


def command(*words, status=0):
    ended = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert ended.exit_code == status, ended.output
    return ended.output


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def masses(rows):
    return [float(next(value for name, value in row.items() if "mass" in name)) for row in rows]


def masses_of(result):
    table = result.extras["table"]
    return table[next(name for name in table.dtype.names if "mass" in name)].tolist()


def chain(*steps):
    *before, last = [{key: value for key, value in step.items() if key not in ("format", "version")} for step in steps]
    return {"format": "napari-sparse-recon recipe", "version": 2, "before": before, **last}


def test_one_command_turns_unlike_stacks_into_labels_and_one_table(tmp_path):
    expected = {
        "=a.tif": write_cells(tmp_path / "in" / "=a.tif", 2),
        "b.tif": write_cells(tmp_path / "in" / "b.tif", 3, pixel=0.25, wavelength=0.65),
    }
    output = command("run", FIXTURE, tmp_path / "in", "-o", out := tmp_path / "out")
    assert "first file stands in" not in output
    rows = rows_of(out / "table.csv")
    assert [row["file"] for row in rows] == ["'=a.tif"] * 2 + ["b.tif"] * 3
    assert masses(rows) == pytest.approx([mass for result in expected.values() for mass in masses_of(result)])
    np.testing.assert_array_equal(sr.read_image(out / "b_segment.ome.tif").data, expected["b.tif"].data)
    assert sr.read_image(out / "b_retrieve_phase.ome.tif").recipe["version"] == 2
    for source in (tmp_path / "in" / "b.tif", out / "b_retrieve_phase.ome.tif"):
        again = sr.run_recipe(out / "=a_segment.ome.tif", source)
        assert masses_of(again) == pytest.approx(masses_of(expected["b.tif"]))
        assert [step["function"] for step in again.recipe["before"]] == ["retrieve_phase"]
    assert "the input has had Phase retrieval already" in again.notes


def test_the_joint_table_grows_with_the_folder_and_an_edited_one_is_kept(tmp_path):
    write_cells(tmp_path / "in" / "a.tif", 2)
    line = ("run", FIXTURE, tmp_path / "in", "-o", tmp_path / "in")
    command(*line)
    (tmp_path / "in" / "a_retrieve_phase.ome.tif").unlink()
    own, table = tmp_path / "in" / "a_segment.csv", tmp_path / "in" / "table.csv"
    first = rows_of(table)
    own.write_text(own.read_text("utf-8-sig").replace(",", ";").replace(".", ","), "utf-16")  # saved by a spreadsheet
    write_cells(tmp_path / "in" / "b.tif", 3)
    assert "1 already done, 1 done." in command(*line)
    assert (rows_of(table)[:2], len(rows_of(table))) == (first, 5)
    table.write_text(edited := table.read_text("utf-8").replace("a.tif", "control"), "utf-8")
    own.unlink()
    assert "table_2.csv. It lacks 1 of the results" in command(*line)
    assert (table.read_text("utf-8"), len(rows_of(table.with_stem("table_2")))) == (edited, 3)


def test_one_step_has_a_joint_table_only_if_that_is_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(16.0).reshape(4, 4))
    command("segment", "--method", "kmeans", "--classes", 2, tmp_path / "a.npy", "-o", tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").glob("*.csv")] == ["a_segment.csv"]
    command(
        "segment",
        "--method",
        "kmeans",
        "--classes",
        2,
        tmp_path / "a.npy",
        "-o",
        tmp_path / "out",
        "--table",
        tmp_path / "all.csv",
    )
    assert [(row["file"], row["label"]) for row in rows_of(tmp_path / "all.csv")] == [("a.npy", "1"), ("a.npy", "2")]


@pytest.mark.parametrize("output", [None, "out.ome.zarr"])
def test_a_step_takes_one_channel_and_each_step_can_be_changed(tmp_path, toy_recipe, output):
    data, output = noise(2, 10, 12) - np.float32([0, 200])[:, None, None], output and tmp_path / output
    recipe = chain(toy_recipe(zoom=2), toy_recipe() | {"takes": {"channel": 1}})
    result = sr.run_recipe(recipe, data, axes="CYX", options={"1.strength": 3, "2.zoom": 3}, output=output)
    expected = np.repeat(box_mean(np.repeat(3 * box_mean(data[1], "YX"), 2, 1), "YX"), 3, 1)
    np.testing.assert_allclose(result.data, expected, rtol=1e-4)
    assert [warning[:22] for warning in result.warnings] == ["Toy: At C=1: The frame", "The frame goes down to"]
    np.testing.assert_array_equal(sr.run_recipe(json.loads(json.dumps(result.recipe)), data).data, result.data)
    assert {path.name for path in tmp_path.iterdir()} == ({"out.ome.zarr", "out_toy_1.ome.zarr"} if output else set())


@pytest.mark.parametrize(
    ("takes", "options", "sentence"),
    [
        ({}, {"strength": 2}, "write 1.strength or 2.strength"),
        ({"channel": 2}, {}, "takes channel 2, counted from 0, but there are only 2"),
        ({"array": "residual"}, {}, "takes 'residual', which the step before it does not make"),
    ],
)
def test_what_is_not_there_is_named(toy_recipe, takes, options, sentence):
    with pytest.raises(ValueError, match=sentence):
        sr.run_recipe(chain(toy_recipe(), toy_recipe() | {"takes": takes}), noise(2, 6, 6), axes="CYX", options=options)


def test_a_recipe_of_one_step_inherits_a_phases_wavelength_only_if_it_did_so_before(tmp_path):
    write_cells(tmp_path / "a.tif", 1, wavelength=0.6)
    command("retrieve-phase", "--method", "tie-tikhonov", tmp_path / "a.tif", "-o", phase := tmp_path / "phase.ome.tif")
    plain = {"format": "napari-sparse-recon recipe", "version": 1, "function": "segment"}
    heir = plain | {"settings": {"wavelength": 0.5}, "from_file": {"wavelength": 0.5}}
    assert [sr.run_recipe(each, phase).recipe["settings"]["wavelength"] for each in (plain, heir)] == [None, 0.6]
