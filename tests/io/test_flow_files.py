import base64
import random
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.io.flow.export import write_flow_text, write_vti
from napari_sparse_recon.io.flow.field import FlowField
from napari_sparse_recon.io.flow.read import holds_flow

# u = x + 0.25 and v = 10y + 0.5, with y upward.
ROWS = [(x, y, x + 0.25, 10 * y + 0.5) for y in (1.5, 3.0, 4.5) for x in (1000.0, 1002.5, 1005.0, 1007.5)]
EXPECTED = np.stack(np.meshgrid([-45.5, -30.5, -15.5], [1000.25, 1002.75, 1005.25, 1007.75], indexing="ij"))


def table(delimiter="\t", rows=ROWS, number="{}"):
    return "".join(delimiter.join(map(number.format, row)) + "\n" for row in rows)


def read(tmp_path, content):
    path = tmp_path / "field.anything"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sr.read_flow(path)


SAVED = {
    "no header": table(" "),
    "OpenPIV": "# x\ty\tu\tv\tflags\tmask\n" + table(rows=[(*row, 0, 0) for row in ROWS], number="{:.6e}"),
    "old OpenPIV": table(rows=[(*row, 1.7, 0) for row in ROWS]),
    "decimal commas": "x;y;u;v\n" + table(";").replace(".", ","),
    "decimal commas and spaces": table("  ").replace(".", ","),
    "quoted decimal commas": table(",", number='"{}"').replace(".", ","),
    "thousands": table(";", number="{:,.2f}").translate(str.maketrans(".,", ",.")),
    "byte-order mark": ("x,y,u,v\r\n" + table(",").replace("\n", "\r\n")).encode("utf-8-sig"),
    "UTF-16": table().encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "code page": ("Düse 3, 20 °C\n" + table()).encode("cp1252"),
    "titles and blank lines": "sep=;\nRun 3 of 12;;;\n;;;\n\nX;Y;U;V\n" + table(";").replace("\n", ";\n\n") + "end\n",
    "any row order": table(rows=random.Random(0).sample(ROWS, len(ROWS))),
    "any column order": "note,Vy,Vx,y,x\n" + table(",", [("ok", *row[::-1]) for row in ROWS]),
    "long names": "x-coordinate,y-coordinate,velocity_x,velocity_y\n" + table(","),
    "ParaView": '"U:0","U:1","Points:0","Points:1"\n' + table(",", [(*row[2:], *row[:2]) for row in ROWS]),
    "ux beside a vorticity": "x y ux uy vort_x vort_y\n" + table(" ", [(*row, 7, 8) for row in ROWS]),
    "a flag of bits": 'VARIABLES="X","Y","VX","VY","flag"\nZONE I=4, J=3\n' + table(" ", [(*r, 7995424) for r in ROWS]),
    "a flag that is 1 for good": "x y u v flag\n" + table(" ", [(*row, 1) for row in ROWS]),
    "old Mac line ends": table().replace("\n", "\r"),
}


@pytest.mark.parametrize("how", SAVED)
def test_text_gives_the_same_field_however_it_was_saved(tmp_path, how):
    flow = read(tmp_path, SAVED[how])
    np.testing.assert_array_equal(flow.data, EXPECTED)
    assert (flow.spacing, flow.axes, flow.length_unit) == ((1.5, 2.5), "CYX", "")
    assert flow.mask.all()
    assert holds_flow(tmp_path / "field.anything")


def test_openpiv_flags_are_holes_and_its_mask_is_walls(tmp_path):
    flow = read(
        tmp_path,
        "# x y u v flags mask\n" + table(" ", [(*r, int(n == 1), int(n == 2)) for n, r in enumerate(ROWS[:-1])]),
    )
    assert np.argwhere(np.isnan(flow.data[0])).tolist() == [[0, 3], [2, 1]]
    assert np.argwhere(~flow.mask).tolist() == [[2, 2]]


def test_insight(tmp_path):
    title = (
        'TITLE="a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA A="1" ZONE I=4, J=3, F=POINT\n'
    )
    flow = read(tmp_path, title + table(", ", [(*row, -1 if n == 5 else 1) for n, row in enumerate(ROWS)]))
    expected = EXPECTED.copy()
    expected[:, 1, 1] = np.nan
    np.testing.assert_array_equal(flow.data, expected)
    assert (flow.spacing, flow.length_unit, flow.velocity_unit) == ((1500, 2500), "µm", "m/s")


def test_davis_zeros_are_walls_outside_and_holes_inside(tmp_path):
    rows = [(x, y, *((0, -0.0) if x == 0 or (x, y) == (2, 1) else (1.5, 2.5))) for y in (2, 1, 0) for x in range(4)]
    title = '#DaVis 8.1.6 2D-vector 32 4 3 "position" "mm" "position" "mm" "velocity" "m/s"\n'
    flow = read(tmp_path, title + table(rows=rows).replace(".", ","))
    assert flow.mask.tolist() == [[False, True, True, True]] * 3
    assert np.argwhere(np.isnan(flow.data[0])).tolist() == [[1, 2]]
    assert flow.data[:, 0, 1].tolist() == [-2.5, 1.5]
    assert (flow.spacing, flow.velocity_unit) == ((1000, 1000), "m/s")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of numbers"),
        ("x y u v\n" + table(" ") + "1010.0 4.5", "line 14"),
        (table().replace("1002.75", "10O2.75", 1), "line 2"),
        (table().replace("1002.75", "1002,75", 1), "line 2"),
        ("x y u v\n" + table(" ").replace("1000.0", "#DIV/0!", 1), "line 2"),
        ("x y z p q r\n" + table(" ", [(*row, 1, 2) for row in ROWS]), "must include x, y, u and v"),
        ("x,y,UMean_x,UMean_y,U0_x,U0_y\n" + table(",", [(*row, 1, 2) for row in ROWS]), "unclear which"),
        ("x,y,u,v,u\n" + table(",", [(*row, 1) for row in ROWS]), "several columns called u"),
        ("x,y,u,v,valid\n" + table(",", [(*row, 0) for row in ROWS]), "every vector"),
        ("#!TDV112", "ASCII"),
        (table() + table(rows=[(1000.0, 1.5, 7, 7)]), "same position"),
        (table(rows=[(x**2, y, 1, 1) for x in (1.0, 2.0, 2.9, 4.1) for y in (0, 1)]), "evenly spaced"),
        ("index,axis-0,axis-1,axis-2\n" + table(","), "must include x, y, u and v"),
    ],
)
def test_a_fault_is_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"field.anything.*{cause}"):
        read(tmp_path, content)


def test_other_files_are_left_to_other_readers(tmp_path):
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1,axis-2\n" + table(","))
    (tmp_path / "noise.txt").write_bytes(np.random.default_rng(0).bytes(5000))
    np.savez(tmp_path / "image.npz", image=np.ones((3, 3)))
    assert not any(holds_flow(path) for path in (*tmp_path.iterdir(), tmp_path, tmp_path / "absent"))


def test_hdf5_of_flow_mri(tmp_path):
    data = np.random.default_rng(0).normal(size=(3, 2, 4, 5, 6)).astype(">f4")
    with h5py.File(tmp_path / "scan.dat", "w") as file:
        for name, component in zip("uvw", data, strict=True):
            file[name], file[f"mag_{name}"], file[f"venc_{name}"] = component, np.full(component.shape, 7), [1.5, 1.5]
        file["dx"], file["mask"] = [[2, 1, 0.5]], np.linspace(0, 1, 120).reshape(1, 4, 5, 6)
    flow = sr.read_flow(tmp_path / "scan.dat")
    np.testing.assert_array_equal(flow.data, data)
    assert (flow.axes, flow.spacing, flow.venc, flow.mask.sum()) == ("CTZYX", (2, 1, 0.5), (1.5,) * 3, 60)
    assert flow.magnitude.mean() == 7


def test_positions_in_an_npz_decide_where_the_components_point(tmp_path):
    x, y, u, v = np.array(ROWS).T.reshape(4, 3, 4)[:, ::-1]
    for positions in ({"x": x, "y": y}, {"x": x[0], "y": y[:, 0]}):
        np.savez(tmp_path / "piv.npz", U=u, V=v, **positions)
        flow = sr.read_flow(tmp_path / "piv.npz")
        np.testing.assert_array_equal(flow.data, EXPECTED)
        assert flow.spacing == (1.5, 2.5)


@pytest.mark.parametrize(("axes", "shape"), [("CYX", (2, 4, 5)), ("CYX", (3, 4, 5)), ("CTZYX", (3, 2, 3, 4, 5))])
def test_exported_text_reads_back(tmp_path, axes, shape):
    rng, ndim = np.random.default_rng(0), len(axes.lstrip("CT"))
    mask = rng.random(shape[1:]) > 0.2
    data = (rng.normal(size=shape) * mask).astype(np.float32)
    flow = FlowField(data, axes, (3.0, 2.0, 0.5)[-ndim:], (1.0, -8.0, 4.0)[-ndim:], mask, "µm", "cm/s")
    write_flow_text(tmp_path / "flow.txt", flow)
    back = sr.read_flow(tmp_path / "flow.txt")
    np.testing.assert_array_equal(back.data, data)
    np.testing.assert_array_equal(back.mask, mask)
    assert repr(back) == repr(flow)
    with pytest.raises(FileExistsError):
        write_flow_text(tmp_path / "flow.txt", flow)


def test_vti_has_the_positions_and_vectors_of_the_text_that_it_came_from(tmp_path):
    write_vti(tmp_path / "flow.vti", read(tmp_path, table()))
    image = ElementTree.parse(tmp_path / "flow.vti").find("ImageData")
    assert image.get("WholeExtent") == "0 3 0 2 0 0"
    assert (image.get("Origin"), image.get("Spacing")[:7]) == ("1000.0 1.5 0.0", "2.5 1.5")
    content = base64.b64decode(image.find(".//DataArray[@Name='velocity']").text)
    assert int.from_bytes(content[:8], "little") == len(content) - 8
    np.testing.assert_array_equal(np.frombuffer(content[8:], "<f4").reshape(-1, 3), [(u, v, 0) for *_, u, v in ROWS])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_microns_are_microns_in_any_encoding(tmp_path, encoding):
    flow = read(tmp_path, ("x [µm]\ty [µm]\tu [µm/s]\tv [µm/s]\n" + table()).encode(encoding))
    assert (flow.length_unit, flow.velocity_unit) == ("µm", "µm/s")
