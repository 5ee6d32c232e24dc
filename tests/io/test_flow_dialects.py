"""Gaps, titles and sizes in flow files, as their formats define them."""

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import io

import napari_sparse_recon as sr
from napari_sparse_recon.cli import main
from tests.io.test_flow_programs import BODY, COLUMN, ROW, U, V, W, block, lines, read

FILL = 9.969209968386869e36
RECIPE = {"format": "napari-sparse-recon recipe", "version": 1, "function": "denoise_flow", "settings": {}}


def write_netcdf(path, version, variables):
    """Each is its dimensions, its values and its attributes."""
    if version == 3:
        with io.netcdf_file(path, "w") as file:
            for name, size in zip(("resolution_y", "resolution_x"), U.shape, strict=True):
                file.createDimension(name, size)
            for name, (dimensions, values, attributes) in variables.items():
                (variable := file.createVariable(name, values.dtype, dimensions))[:] = values
                variable._attributes.update(attributes)
        return
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        for name, (dimensions, values, attributes) in variables.items():
            file.create_dataset(name, data=values).attrs.update(attributes)
            for axis, label in zip(file[name].dims, dimensions, strict=True):
                axis.label = label


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("dtype", "gap", "attributes"),
    [
        ("f4", FILL, {}),
        ("i2", -32767, {"scale_factor": 1e-4}),
        ("f4", 77, {"valid_range": np.array([-5, 5], "f4")}),
        ("i2", -30000, {"scale_factor": 1e-4, "valid_min": np.int16(-29000)}),
    ],
)
def test_netcdf_gaps_a_component_that_was_never_written_and_named_coordinates(
    tmp_path, version, dtype, gap, attributes
):
    plane, step = ("resolution_y", "resolution_x"), attributes.get("scale_factor", 1)
    stored = [np.where(BODY, gap, part.astype(float) / step).astype(dtype) for part in (U, -V)] + [
        np.full(U.shape, gap, dtype)
    ]
    variables = {f"velocity_{axis}": (plane, part, attributes) for axis, part in zip("xyz", stored, strict=True)}
    variables["grid_y"] = plane[:1], -ROW[:, 0], {"units": "mm"}
    variables["grid_x"] = plane[1:], COLUMN[0] / 2, {"units": "mm"}
    write_netcdf(tmp_path / "a.nc", version, variables)
    flow = sr.read_flow(tmp_path / "a.nc")
    np.testing.assert_allclose(flow.data, np.where(BODY, np.nan, [V, U]), atol=2e-4)
    assert (flow.spacing, flow.warnings) == ((8000, 4000), ())


def test_plain_hdf5_has_no_default_fill(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["phase"], file["venc"] = np.full((5, 6), 65535, "u2"), 150
    assert (sr.read_flow(tmp_path / "a.h5").data == 65535).all()


def test_davis_10_lists_its_columns_and_their_units(tmp_path):
    title = '#DaVis 10.x 3C vector field 4 5 6 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]";"Vz [m/s]"\n'
    flow = read(tmp_path, title + lines(COLUMN, -ROW, U, -V, W, delimiter=";"))
    np.testing.assert_allclose(flow.data, [W, V, U], atol=1e-6)
    assert (flow.spacing, flow.length_unit, flow.velocity_unit, flow.warnings) == ((8000, 8000), "µm", "m/s", ())


@pytest.mark.parametrize(
    "title",
    [
        '#DaVis 8.1.6 2D-vector 32 5 6 "position" "mm" "position" "mm" "velocity" "m/s"',
        '#DaVis 10.x 2C vector field 4 5 6 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"',
        "# U  POINT_DATA 30\n# x y U_x U_y",
    ],
)
def test_a_file_shorter_than_its_title_says_is_warned_of(tmp_path, title):
    rows = lines(COLUMN, -ROW, U, -V).splitlines(True)
    assert "18 of the 30 vectors" in read(tmp_path, f"{title}\n{''.join(rows[:18])}").warnings[0]


def test_a_gap_in_a_series_is_warned_of(tmp_path):
    for number in (1, 2, 5):
        (tmp_path / f"B{number:05}.txt").write_text(lines(COLUMN, -ROW, U, -V))
    assert "from 2 to 5, so 2 seem" in sr.read_flow(tmp_path).warnings[0]


def test_pivlabs_negative_factor_turns_x_even_if_the_rows_were_sorted(tmp_path):
    title = "PIVlab\nFRAME: 1, conversion factor xy (px -> m): 1, conversion factor uv (px/frame -> m/s): -0.01\n"
    flow = read(tmp_path, title + lines(COLUMN, ROW, -U[:, ::-1], V[:, ::-1], order="F"))
    np.testing.assert_allclose(flow.data, [V, U], atol=1e-6)


def test_an_untitled_table_in_pivlabs_order_is_warned_of_until_it_is_titled(tmp_path):
    rows = lines(COLUMN, ROW, U, V, order="F")
    assert "listed as PIVlab does" in read(tmp_path, rows).warnings[0]
    assert read(tmp_path, "x y u v\n" + rows).warnings == read(tmp_path, "PIVlab\n" + rows).warnings == ()
    np.testing.assert_allclose(read(tmp_path, "PIVlab\n" + rows).data, [V, U], atol=1e-6)


@pytest.mark.parametrize(
    ("option", "arrays"),
    [
        ("PASSIVEVARLIST=[3,6]", (COLUMN, -ROW, U, -V)),
        ("PASSIVEVARLIST=[6], VARLOCATION=([3]=CELLCENTERED)", (COLUMN, -ROW, W[1:, 1:], U, -V)),
    ],
)
def test_tecplot_variables_that_are_passive_or_in_the_cells_are_passed_over(tmp_path, option, arrays):
    flow = read(tmp_path, f"VARIABLES = X Y P U V W\nZONE I=6, J=5, DATAPACKING=BLOCK, {option}\n{block(*arrays)}")
    np.testing.assert_allclose(flow.data, [V, U], atol=1e-6)


def test_tecplot_velocities_in_the_cells_lie_at_their_centres(tmp_path):
    zone = "ZONE I=6, J=5, DATAPACKING=BLOCK, VARLOCATION=([3-4]=CELLCENTERED)"
    flow = read(tmp_path, f"VARIABLES = X Y U V\n{zone}\n{block(COLUMN, -ROW, U[1:, 1:], -V[1:, 1:])}")
    np.testing.assert_allclose(flow.data, [V[1:, 1:], U[1:, 1:]], atol=1e-6)
    assert (flow.origin, flow.spacing) == ((12, 12), (8, 8))


@pytest.mark.parametrize("unit", ["a[", "(", " ", '"', "_", "VARIABLES ", "I=(", "#DaVis "])
def test_a_very_long_comment_changes_nothing(tmp_path, unit):
    # In quadratic time, each of these would take many minutes.
    (tmp_path / "a.txt").write_text(f"# {unit * 100_000}.\nx y u v\n{lines(COLUMN, -ROW, U, -V)}")
    np.testing.assert_allclose(sr.read_flow(tmp_path / "a.txt").data, [V, U], atol=1e-6)


def test_components_that_were_never_written_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "uvw":
            file.create_dataset(name, (30_000,) * 3, "f4", chunks=(16, 64, 64))
    with pytest.raises(ValueError, match="u was never written"):
        sr.read_flow(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.mat", "a.dat"])
def test_a_small_file_of_a_large_field_is_refused_before_it_is_read(tmp_path, name):
    path, zeros = tmp_path / name, np.zeros((1000, 1000), np.float32)
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            for component in "uv":
                file.create_dataset(component, data=zeros, compression="gzip")
    elif name == "a.dat":
        path.write_text("VARIABLES = X Y U V\nZONE I=99999, J=99999, F=BLOCK\n39999200004*0\n")
    elif name == "a.npz":
        np.savez_compressed(path, u=zeros, v=zeros)
    else:
        io.savemat(path, {"u": zeros, "v": zeros}, do_compression=True)
    with pytest.raises(ValueError, match="to be read, over the memory budget"):
        sr.run_recipe(RECIPE, path, memory="3MB")


@pytest.mark.parametrize("depth", [1, 4], ids=["plane", "volume"])
def test_exported_text_flags_the_vectors_that_were_filled(tmp_path, depth):
    z, y, x = np.mgrid[:depth, :12, :14] + 1.0
    field = np.stack([z, y, x][depth == 1 :]).squeeze() + np.random.default_rng(0).normal(0, 0.01, z.squeeze().shape)
    field[..., 5, 6] = np.nan
    if depth == 1:
        field[:, 8, 3] = 90
    np.savez(tmp_path / "a.npz", **dict(zip("uvw", field, strict=False)))
    CliRunner().invoke(
        main, ["denoise-flow", str(tmp_path / "a.npz"), "-o", str(tmp_path / "out.txt")], catch_exceptions=False
    )
    table = np.loadtxt(tmp_path / "out.txt")
    assert np.isfinite(table).all()
    flagged = {(-y, x) for x, y in table[table[:, -2] == 1, :2].tolist()}
    assert flagged == ({(5, 6), (8, 3)} if depth == 1 else {(5, 6)})
