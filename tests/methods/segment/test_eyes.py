"""Sectors, volumes and corrections, from thicknesses that are known in closed form."""

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.methods.segment.eyes import Eyes, summarise
from napari_sparse_recon.methods.segment.retina.boundaries import (
    FIBRES,
    LINES,
    THICKNESSES,
    WHOLE,
    Boundaries,
    accepted,
    redrawn,
    repainted,
)
from napari_sparse_recon.methods.segment.retina.fundus import RasterLayout, find_fovea, fundus_map
from napari_sparse_recon.methods.segment.settings import SegmentSettings
from napari_sparse_recon.samples.retina import simulate_retina

SIGMA = 600


def pit(points):
    return 300 - 90 * np.exp(-(abs(points) ** 2) / (2 * SIGMA**2))


def sloping_pit(points):
    return pit(points) + 0.01 * points.real + 0.004 * points.imag


def its_sectors():
    """The centre, and then clockwise from superior."""
    expected = []
    for inner, outer in ((0, 500), (500, 1500), (1500, 3000)):
        bell = -np.diff(np.exp(-np.square([inner, outer]) / (2 * SIGMA**2)))[0] * 2 * SIGMA**2 / (outer**2 - inner**2)
        reach = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2) * np.sinc(1 / 4)
        expected += [300 - 90 * bell + slope * reach for slope in ((0.004, 0.01, -0.004, -0.01) if inner else (0,))]
    return np.array(expected)


def summary_of(thickness, centre=None, **options):
    axes, settings = "ZYX"[-thickness.ndim - 1 :], SegmentSettings.parse({"method": "retina", **options})
    sizes = dict(zip(axes, (*thickness.shape[:-1], 9, thickness.shape[-1]), strict=True))
    profiles = {each.name: thickness for each in THICKNESSES} | {"rpe": thickness}
    profiles |= dict.fromkeys(("ilm", "corrected"), np.zeros(thickness.shape))
    chosen = {} if centre is None else {(): centre}
    extras, notes = summarise(Eyes.of(sizes, axes, settings), profiles, axes.replace("Y", ""), chosen)
    return extras, extras["summary"][0], [note.code for note in notes]


def raster(between, along):
    """The points of a level raster that begins superior."""
    y, x = (step * (np.arange(count := 7000 // step) - (count - 1) / 2) for step in (between, along))
    return x - 1j * y[:, None]


@pytest.mark.parametrize(("steps", "tolerance"), [((47, 12), 0.1), ((240, 6), 1)])
def test_sectors_and_volumes_agree_with_an_analytic_map(steps, tolerance):
    points, fovea = raster(*steps), -50 + 200j
    thickness, spacing = sloping_pit(points - fovea), (steps[0], 4, steps[1])
    extras, row, _ = summary_of(thickness, fovea, spacing=spacing, eye="right")
    np.testing.assert_allclose(extras["sectors"], its_sectors(), atol=tolerance)
    hollow = 90 * 2 * np.pi * SIGMA**2 * (1 - np.exp(-(3000**2) / (2 * SIGMA**2)))
    assert row["retina volume in 6 mm (mm³)"] == pytest.approx((300 * np.pi * 3000**2 - hollow) / 1e9, abs=0.002)
    assert (row["grid centre"], row["corrected"], row["retina measured"]) == ("by hand", True, 1)

    _, row, _ = summary_of(pit(points - fovea), spacing=spacing)
    assert (row["grid centre"], row["corrected"]) == ("fovea", False)
    assert complex(row["grid x (µm)"], row["grid y (µm)"]) == pytest.approx(fovea, abs=15 if steps[0] < 100 else 40)
    assert find_fovea(RasterLayout(steps[1], -1j * steps[0]), thickness - pit(points - fovea) + 300) is None

    thickness[(points - fovea).real > 2000] = np.nan
    extras, row, _ = summary_of(thickness, fovea, spacing=spacing, eye="right")
    assert np.flatnonzero(np.isnan(extras["sectors"])).tolist() == [6]
    assert np.isnan([row["retina outer nasal (µm)"], row["retina volume in 6 mm (mm³)"]]).all()
    assert np.isfinite(row["retina volume in 3 mm (mm³)"])


def test_nasal_is_on_the_right_of_a_right_eye_on_the_left_of_a_left_one_and_else_unknown():
    thickness, (_, superior, right, inferior, left, *_) = sloping_pit(raster(50, 20)), its_sectors()
    for eye, (nasal, temporal) in {"right": (right, left), "left": (left, right), None: (np.nan, np.nan)}.items():
        _, row, notes = summary_of(thickness, 0j, spacing=(50, 4, 20), eye=eye)
        found = [row[f"INL inner {side} (µm)"] for side in ("superior", "nasal", "inferior", "temporal")]
        np.testing.assert_allclose(found, [superior, nasal, inferior, temporal], atol=0.1)
        assert (row["eye"], "segment.unknown_eye" in notes) == (eye or "unknown", not eye)


ANGLES = 7.5 * np.random.default_rng(0).permutation(24) - 60
PATTERNS = {
    "from below": (raster(50, 20)[::-1], {"first_scan": "inferior"}),
    "upright": (1j * raster(50, 20), {"scan_angles": 90}),
    "oblique": (np.exp(-0.5j) * raster(50, 20), {"scan_angles": np.degrees(-0.5)}),
    "radial": (
        np.exp(1j * np.radians(ANGLES))[:, None] * raster(50, 20)[0].real,
        {"scan_pattern": "radial", "scan_angles": ANGLES},
    ),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_any_pattern_gives_the_sectors_and_the_map_of_the_fundus(pattern):
    points, options = PATTERNS[pattern]
    extras, *_ = summary_of(sloping_pit(points), 0j, spacing=(50, 4, 20), **options)
    np.testing.assert_allclose(extras["sectors"], its_sectors(), atol=0.1)
    settings = SegmentSettings.parse({"method": "retina", "spacing": (50, 4, 20), **options})
    layout = Eyes.of({"Z": len(points), "Y": 9, "X": 350}, "ZYX", settings).examination.layout
    picture, (down, across) = fundus_map(layout, pit(points - (900 + 1500j)))
    row, column = np.subtract(np.unravel_index(np.nanargmin(picture), picture.shape), np.subtract(picture.shape, 1) / 2)
    assert complex(column * across, -row * down) == pytest.approx(900 + 1500j, abs=70)


def test_radial_scans_without_their_angles_have_only_means():
    extras, row, notes = summary_of(np.full((6, 50), 280.0), spacing=(50, 4, 20), scan_pattern="radial")
    assert ("sectors" in extras, row["retina mean (µm)"], notes) == (False, 280, ["segment.no_sectors"])
    with pytest.raises(ValueError, match="each of the 6 radial scans"):
        sr.segment(np.ones((6, 20, 50)), method="retina", scan_pattern="radial", scan_angles=(0, 30))


def test_a_circle_has_its_global_mean_and_its_sectors_over_degrees():
    angles = np.radians(np.arange(720) / 2)
    extras, row, _ = summary_of(100 + 40 * np.sin(angles) - 10 * np.cos(angles), spacing=(4, 15), scan_pattern="circle")
    found = [row[f"RNFL {name} (µm)"] for name in ("global", "temporal", "superior", "nasal", "inferior")]
    np.testing.assert_allclose(found, 100 + np.sinc(1 / 4) * np.array([0, -10, 40, 10, -40]), atol=0.2)
    middle = np.radians(295)
    expected = 100 + np.sinc(1 / 9) * (40 * np.sin(middle) - 10 * np.cos(middle))
    assert row["RNFL inferotemporal (µm)"] == pytest.approx(expected, abs=0.2)
    assert extras["degrees"][180] == 90


def test_central_thickness_of_a_volume():
    rng, eyes = np.random.default_rng(0), [simulate_retina((200, 100), offset=250 * z) for z in range(-4, 5)]
    result = sr.segment(np.stack([eye.scan(rng) for eye in eyes]), method="retina", spacing=(250, 5, 40))
    true = 5 * np.array([eye.boundaries[9] - eye.boundaries[0] for eye in eyes])
    expected = summary_of(true, spacing=(250, 5, 40))[0]["central_thickness"]
    assert result.extras["central_thickness"] == pytest.approx(expected, abs=12)
    assert "around the fovea" in result.notes[-1]
    assert np.isnan(result.extras["sectors"][5:]).all()


@pytest.mark.parametrize("upside_down", [False, True])
def test_corrections_keep_the_lines_in_order_and_only_what_was_checked_counts(upside_down):
    def rows(*values):
        return 49 - np.array(values) if upside_down else np.array(values)

    lines = np.tile(rows(10.2, 14, 20, 22, 24, 27, 30, 40.3, 40.3)[:, None], 8).astype(np.float32)
    doubted, sure = (Boundaries.traced(lines, np.full((9, 8), level, np.float32), upside_down) for level in (0, 1))
    stroke = np.column_stack([rows(19, 17), [4, 2]])
    drawn = redrawn(sure, 0, stroke, 50)
    np.testing.assert_allclose(drawn.lines[:, 3], rows(18, 18, 20, 22, 24, 27, 30, 40.3, 40.3))
    np.testing.assert_allclose(drawn.thickness(WHOLE, 2)[1:6], [60.2, 46.6, 44.6, 42.6, 60.2], rtol=1e-5)
    assert np.flatnonzero(np.isnan(drawn.thickness(FIBRES, 2))).tolist() == [2, 3, 4]  # it was pushed
    assert np.flatnonzero(drawn.corrected).tolist() == [2, 3, 4]
    assert redrawn(doubted, 0, stroke, 50).confidence.sum(1).tolist() == [3] + [0] * 8
    assert drawn.doubtful_stretches(range(9)) == [slice(2, 5)]
    assert not accepted(drawn, [1], slice(2, 5)).doubtful_stretches(range(9))
    lifted = redrawn(sure, LINES.index("rpe"), np.column_stack([rows(36, 36), [1, 2]]), 50)
    assert lifted.doubtful_stretches([8]) == [slice(1, 3)]  # Bruch's membrane was left behind

    labels = doubted.labels(50)
    labels[rows(41, 42), 5] = 2
    painted = repainted(doubted, labels)
    np.testing.assert_allclose(painted.lines[:, 5], rows(10.2, 14, 20, 22, 24, 27, 30, 42.5, 42.5))
    assert np.argwhere(painted.confidence).tolist() == [[LINES.index("rpe"), 5]]
    np.testing.assert_array_equal(painted.labels(50), labels)


def test_the_eye_of_a_recipes_first_file_is_not_lent_to_another():
    settings = {"method": "retina", "eye": "right", "scan_pattern": "circle"}
    recipe = {"format": "napari-sparse-recon recipe", "version": 2, "function": "segment", "settings": settings}
    result = sr.run_recipe(recipe | {"from_file": {"eye": "right", "scan_pattern": "circle"}}, np.ones((6, 6)))
    assert result.extras["summary"][["eye", "pattern"]].tolist() == [("unknown", "lines")]
