"""Files laid out as each program's source or manual has them."""

import h5py
import numpy as np
import pytest
from scipy import io

import napari_sparse_recon as sr
from napari_sparse_recon.io.flow.read import holds_flow

# As on screen: the first row is the top one, and V is positive downwards.
ROW, COLUMN = np.mgrid[1:6, 1:7] * 8.0
V, U, W = np.random.default_rng(0).normal(size=(3, 5, 6)).astype(np.float32).round(4)
BODY = (ROW < 20) & (COLUMN < 20)


def lines(*columns, order="C", delimiter=" "):
    rows = zip(*(np.broadcast_to(column, ROW.shape).ravel(order) for column in columns), strict=True)
    return "".join(delimiter.join(f"{float(value):.8g}" for value in row) + "\n" for row in rows)


def read(tmp_path, text, name="field.txt"):
    (tmp_path / name).write_text(text)
    assert holds_flow(tmp_path / name)
    return sr.read_flow(tmp_path / name)


def assert_has_body(flow):
    np.testing.assert_array_equal(flow.mask, ~BODY)
    np.testing.assert_allclose(flow.data, np.stack([V, U]) * ~BODY, atol=1e-6)


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("header", ["all", "columns", "none"])
@pytest.mark.parametrize("way", [1, -1], ids=["y down", "y calibrated upward"])
@pytest.mark.parametrize("side", [1, -1], ids=["x to the right", "x to the left"])
def test_pivlab_text(tmp_path, delimiter, header, way, side):
    titles = delimiter.join(["x [px]", "y [px]", "u [px/frame]", "v [px/frame]", "Vector type [-]"]) + "\n"
    above = {
        "all": "PIVlab, ASCII chart output - 01-Feb-2025\nFRAME: 1, filenames: a & b\n" + titles,
        "columns": titles,
    }
    u, v = np.where(BODY, np.nan, [side * U, way * V])
    assert_has_body(
        read(
            tmp_path,
            above.get(header, "") + lines(side * COLUMN, way * ROW, u, v, ~BODY, order="F", delimiter=delimiter),
        )
    )


@pytest.mark.parametrize("way", [1, -1], ids=["x to the right", "x to the left"])
def test_pivlab_tecplot(tmp_path, way):
    header = (
        '# PIVlab by W.Th. & E.J.S., TECPLOT output\n# x [m] y [m] u [m/s] v [m/s] isNaN?\nTITLE = "PIVlab frame: 1"\n'
    )
    header += 'VARIABLES = "x", "y", "u", "v", "isNaN"\nZONE I=6, J=5, K=1, F=POINT, T="1"\n'
    rejected = (ROW == 32) & (COLUMN == 32)
    blank = BODY | rejected
    flow = read(tmp_path, header + lines(way * COLUMN, ROW, way * U * ~blank, V * ~blank, blank))
    np.testing.assert_allclose(flow.data, np.where(rejected, np.nan, np.stack([V, U]) * ~BODY), atol=1e-6)
    np.testing.assert_array_equal(flow.mask, ~BODY)
    assert "calibrated upward" in flow.warnings[0]
    assert (flow.spacing, flow.velocity_unit) == ((8e6, 8e6), "m/s")


def cells(*frames):
    column = np.empty((len(frames), 1), object)
    for index, frame in enumerate(frames):
        column[index, 0] = np.array(frame, float)
    return column


def save_as_hdf5(path, variables):
    """MATLAB's version 7.3."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name] = np.array([[ord(letter)] for letter in value], "u2")
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
                continue
            parts = [file.create_dataset(f"#refs#/{name}{n}", data=cell.T) for n, cell in enumerate(value.ravel())]
            file.create_dataset(name, data=[[part.ref for part in parts]], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [io.savemat, save_as_hdf5])
def test_pivlab_matlab_takes_each_frame_as_validated_or_else_as_measured(tmp_path, save):
    rejected = np.where((ROW == 32) & (COLUMN == 32), 2, ~BODY)
    variables = {"x": cells(COLUMN, COLUMN), "y": cells(ROW, ROW), "units": "[m] respectively [m/s]"}
    for name, measured, validated in (("u", U, 2 * U), ("v", V, 2 * V), ("typevector", ~BODY, rejected)):
        variables |= {f"{name}_original": cells(measured, measured), f"{name}_filtered": cells([[]], validated)}
    save(tmp_path / "PIVlab.mat", variables)
    flow, first = sr.read_flow(tmp_path / "PIVlab.mat"), np.stack([V, U]) * ~BODY
    np.testing.assert_array_equal(flow.data, np.stack([first, np.where(rejected == 2, np.nan, 2 * first)], 1))
    assert (flow.axes, flow.length_unit, flow.velocity_unit, flow.mask.sum()) == ("CTYX", "µm", "m/s", 52)


@pytest.mark.parametrize("header", ["", "x y u v\n"])
def test_masked_zeros_are_walls_without_the_title_that_says_so(tmp_path, header):
    assert_has_body(read(tmp_path, header + lines(COLUMN, -ROW, U * ~BODY, -V * ~BODY)))


@pytest.mark.parametrize("header", ["", "# U  FACE_DATA 30\n#  x  y  z  UMean_x  UMean_y  UMean_z  \n"])
def test_openfoam(tmp_path, header):
    flow = read(tmp_path, header + lines(COLUMN, -ROW, 0.02, U, -V, W))
    np.testing.assert_allclose(flow.data, [W, V, U], atol=1e-6)
    assert flow.velocity_unit == ("m/s" if header else "")


def test_a_cut_at_one_y_is_seen_from_the_side(tmp_path):
    np.testing.assert_allclose(
        read(tmp_path, "x y z u v w\n" + lines(COLUMN, 3, -ROW, U, -W, -V)).data, [W, V, U], atol=1e-6
    )


def test_an_untitled_fifth_column_that_may_be_a_component_is_warned_of(tmp_path):
    with pytest.warns(sr.ReconstructionWarning, match="fifth column"):
        assert len(read(tmp_path, lines(COLUMN, -ROW, U, -V, W)).data) == 2


def block(*arrays):
    values = [f"{value:.7E}" for array in arrays for value in array.ravel()]
    return "".join(" ".join(values[start : start + 4]) + "\n" for start in range(0, len(values), 4))


POINTS = [lines(COLUMN, -ROW, factor * U, -V) for factor in (1, 2)]
ZONES = {
    "points": "".join(f'ZONE T="zone {n}", I=6, J=5, F=POINT\n{text}' for n, text in enumerate(POINTS)),
    "times out of order": "".join(f"ZONE I=6, J=5\nSOLUTIONTIME={t / 2}\n{POINTS[t]}" for t in (1, 0)),
    "blocks": "".join(f"ZONE I=6, J=5\n DATAPACKING=BLOCK\n{block(COLUMN, -ROW, f * U, -V)}" for f in (1, 2)),
    "shared": f"ZONE I=6 J=5\n{block(COLUMN, -ROW, U, -V)}ZONE I=6 J=5 VARSHARELIST=([1-2, 4]=1)\n{block(2 * U)}",
    "elements": "".join(f"ZONE N=30, E=1, F=FEPOINT, ET=QUADRILATERAL\n{text}1 2 8 7\n" for text in POINTS),
}


@pytest.mark.parametrize("how", ZONES)
def test_tecplot_zones_are_frames(tmp_path, how):
    flow = read(tmp_path, 'TITLE = "a zone 3"\nVARIABLES = "X [mm]"\n"Y [mm]"\n"U [m/s]"\n"V [m/s]"\n' + ZONES[how])
    np.testing.assert_allclose(flow.data, [[V, V], [U, 2 * U]], atol=1e-6)
    assert (flow.axes, flow.spacing, flow.velocity_unit) == ("CTYX", (8000, 8000), "m/s")


def test_tecplot_tiles_repeats_and_a_file_that_is_cut_short(tmp_path):
    tiles = (
        f"ZONE I=3, J=5, F=BLOCK\n{block(COLUMN[:, s], -ROW[:, s], U[:, s])}15*-1.5D0\n" for s in (np.s_[:3], np.s_[3:])
    )
    text = "VARIABLES = X Y U V\n" + "".join(tiles)
    np.testing.assert_allclose(read(tmp_path, text).data, [0 * V + 1.5, U], atol=1e-6)
    with pytest.raises(ValueError, match="zone 2 has 45 numbers"):
        read(tmp_path, text.removesuffix("15*-1.5D0\n"))
    with pytest.warns(sr.ReconstructionWarning, match="24 of the 30"):
        read(tmp_path, "VARIABLES = X Y U V\nZONE I=6, J=5, F=POINT\n" + "".join(POINTS[0].splitlines(True)[:24]))


@pytest.mark.parametrize("version", [3, 4])
def test_netcdf_goes_by_its_dimensions_and_unpacks_its_values(tmp_path, version):
    axes = {"x": (COLUMN[0], "mm"), "y": (ROW[:, 0], "mm"), "time": (np.array([0.0, 20]), "ms")}
    packed = [np.stack([np.where(BODY, -9999, np.rint(1000 * part))[::-1].T] * 2, -1).astype("i2") for part in (U, -V)]
    described = {"units": "m s-1", "scale_factor": 1e-3, "_FillValue": np.int16(-9999)}
    if version == 3:
        with io.netcdf_file(tmp_path / "flow.nc", "w") as file:
            for name, (values, unit) in axes.items():
                file.createDimension(name, len(values))
                line = file.createVariable(name, "d", (name,))
                line[:], line.units = values, unit
            for name, values in zip(("velocity_x", "velocity_y"), packed, strict=True):
                (variable := file.createVariable(name, "h", tuple(axes)))[:] = values
                variable._attributes.update(described)
    else:
        with h5py.File(tmp_path / "flow.nc", "w") as file:
            for name, values in zip(("ux", "uy"), packed, strict=True):
                file.create_dataset(name, data=values).attrs.update(described)
            for place, (name, (values, unit)) in enumerate(axes.items()):
                file.create_dataset(name, data=values).attrs["units"] = unit
                for component in ("ux", "uy"):
                    file[component].dims[place].attach_scale(file[name])
    flow = sr.read_flow(tmp_path / "flow.nc")
    np.testing.assert_allclose(flow.data[:, 1], np.where(BODY, np.nan, [V, U]), atol=6e-4)
    assert (flow.axes, flow.spacing, flow.velocity_unit, flow.frame_interval) == ("CTYX", (8000, 8000), "m s-1", 0.02)


def test_arrays_named_after_x_have_it_last_and_a_phase_is_one_component(tmp_path):
    np.savez(tmp_path / "a.npz", velocity_x=U, velocity_y=V)
    np.testing.assert_array_equal(sr.read_flow(tmp_path / "a.npz").data, [V, U])
    np.savez(tmp_path / "b.npz", phase=[U, V, W], magnitude=[ROW] * 3, venc=150)
    flow = sr.read_flow(tmp_path / "b.npz")
    assert (flow.axes, flow.data.shape, flow.magnitude.shape, flow.venc) == ("CTYX", (1, 3, 5, 6), (3, 5, 6), (150,))


def test_a_folder_or_a_list_is_a_series_and_an_odd_file_in_it_is_named(tmp_path):
    for number in (1, 2, 10):
        (tmp_path / f"run{number}.txt").write_text(lines(COLUMN, -ROW, number * U, -V))
    (tmp_path / "mean.txt").write_text(POINTS[0])
    (tmp_path / "notes.txt").write_text("Re = 200")
    np.testing.assert_allclose(sr.read_flow(tmp_path).data[1], [U, 2 * U, 10 * U], atol=1e-5)
    np.testing.assert_allclose(
        sr.read_flow([tmp_path / "run2.txt", tmp_path / "mean.txt"]).data[1], [2 * U, U], atol=1e-5
    )
    for text in ("", lines(COLUMN + 4, -ROW, U, V)):
        (tmp_path / "run3.txt").write_text(text)
        with pytest.raises(ValueError, match=r"run3\.txt"):
            sr.read_flow(tmp_path)


def test_davis_binary_names_the_export_to_use(tmp_path):
    (tmp_path / "B00001.vc7").write_bytes(bytes(range(256)))
    for path in (tmp_path, tmp_path / "B00001.vc7"):
        with pytest.raises(ValueError, match="export it as Tecplot"):
            sr.read_flow(path)
