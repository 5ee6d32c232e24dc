"""Scans as a detector records them, from analytic projections of discs."""

import h5py
import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.methods.undersampled.detector import _lone_faulty_bins, bin_offsets
from napari_sparse_recon.metrics.reference import snr

BINS, HALF_TURN = 96, np.arange(0, 180, 1.5)
DISCS = [(2, -3, 30, 0.01), (-12, 8, 8, 0.03), (14, 6, 5, 0.02), (3, -18, 6, -0.008)]  # row, column, radius, density


def projections(degrees=HALF_TURN, centre=48.0, discs=DISCS, bins=BINS):
    turn, places = np.radians(degrees), (np.arange(4 * bins)[:, None] - 1.5) / 4 - centre
    chords = (
        2 * density * np.sqrt(np.maximum(radius**2 - (places - x * np.cos(turn) + y * np.sin(turn)) ** 2, 0))
        for y, x, radius, density in discs
    )
    return sum(chords).reshape(bins, 4, -1).mean(1)


def picture(bins=BINS):
    rows, columns = np.indices((bins, bins)) - bins // 2
    return sum(
        density * np.clip(radius + 0.5 - np.hypot(rows - y, columns - x), 0, 1) for y, x, radius, density in DISCS
    )


def counted(lines, beam=2e4):
    return np.random.default_rng(0).poisson(beam * np.exp(-lines))


def classic(*arguments, **options):
    return sr.reconstruct_sinogram(*arguments, method="back-projection", **options)


@pytest.mark.parametrize("rows_are_angles", [False, True])
@pytest.mark.parametrize("degrees", [HALF_TURN, np.arange(0, 360, 2.0), np.linspace(0, 360, 91)], ids=len)
def test_raw_counts_off_centre_in_either_layout_and_over_either_turn_need_no_settings(degrees, rows_are_angles):
    flicker = np.random.default_rng(1).normal(2e4, 400, len(degrees))
    counts = counted(projections(degrees, 56.4), flicker)
    result = classic(counts.T if rows_are_angles else counts)
    assert result.recipe["settings"]["center"] == pytest.approx(56.4, abs=0.2)
    assert snr(picture(), result.data) > 16
    assert (result.warnings, result.recipe["settings"]["remove_rings"]) == ((), False)


def test_flat_and_dark_fields_of_one_exposure_or_many():
    rng = np.random.default_rng(0)
    gain, dark = rng.uniform(500, 1500, (BINS, 1)), rng.uniform(50, 150, (BINS, 1))
    counts, expected = dark + gain * np.exp(-projections()), classic(projections()).data
    np.testing.assert_allclose(classic(counts, flat=(dark + gain)[:, 0], dark=dark[:, 0]).data, expected, atol=1e-5)
    radiographs, flats = np.stack([counts.T] * 2, 1), np.stack([(dark + gain * [0.9, 1, 1.1]).T] * 2, 1)
    stack = classic(radiographs, flat=flats, dark=np.stack([dark[:, 0]] * 2), axes="XZY")
    np.testing.assert_allclose(stack.data[:, 1].T, expected, atol=1e-5)
    assert "give flat" in classic(counts / gain * (20 * gain.mean() + gain), angle_axis="X").warnings[0]
    with pytest.raises(ValueError, match="swapped"):
        classic(counts, flat=dark, dark=dark + gain)


@pytest.mark.parametrize(
    ("scan", "options", "advice"),
    [
        (projections(centre=56), {"find_center": False}, "bin 56.0"),
        (projections().T, {"angle_axis": "X"}, "angle_axis"),
        (counted(projections()), {"values": "line-integrals"}, "set values"),
        (projections(np.arange(0, 360, 3.0)), {"arc": 180}, "set arc"),
    ],
)
def test_a_setting_that_the_data_contradict_is_warned_of(scan, options, advice):
    (warning,) = classic(scan, **options).warnings
    assert advice in warning


@pytest.mark.parametrize("method", ["back-projection", "tv"])
def test_a_truncated_object_is_warned_of_and_has_its_centre_found_and_no_bright_rim(method):
    result = sr.reconstruct_sinogram(projections(centre=22.3, bins=48), HALF_TURN, method=method)
    (warning,) = result.warnings
    assert "truncated" in warning
    assert result.recipe["settings"]["center"] == pytest.approx(22.3, abs=0.3)
    inside = np.hypot(*np.indices((48, 48)) - 24) < 22
    assert np.std((result.data - picture(48))[inside]) < 0.002


def test_rings_of_uneven_dead_and_nonlinear_bins_go_without_being_asked():
    lines = projections()
    striped = lines + np.random.default_rng(0).normal(0, 0.02, (BINS, 1))
    striped[30], striped[60] = 3, 1.5 * lines[60]
    clean, kept, removed = classic(lines).data, classic(striped, remove_rings=False).data, classic(striped)
    assert "rings removed" in removed.notes
    assert np.std(removed.data - clean) < 0.05 * np.std(kept - clean)


@pytest.mark.parametrize("index", [38, 48, 49, 62])  # the rod passes each
@pytest.mark.parametrize("fault", ["dead", "starved", "crossed"])
def test_a_bin_that_is_wrong_in_only_some_projections_or_beside_the_axis_draws_no_arc(fault, index):
    counts = counted(projections(discs=[*DISCS, (-9, 13, 6, 0.2)]))
    spoilt = counts.copy()
    # A starved bin has lost a constant, which matters only behind the dense rod.
    spoilt[index] = {"dead": 0, "starved": (counts[index] - 900).clip(0), "crossed": counts[index + 12]}[fault]
    clean, kept, mended = (
        classic(each, center=48, remove_rings=rings).data
        for each, rings in ((counts, True), (spoilt, False), (spoilt, None))
    )
    assert np.std(mended - clean) < 0.25 * np.std(kept - clean)


def test_wires_where_their_traces_turn_and_plates_that_are_seen_edge_on_are_no_faulty_bins():
    rng = np.random.default_rng(0)
    for trial in range(30):
        y, x = rng.uniform(-1, 1, 2) * rng.choice([3, 25])
        wires = [(y + step, x, 0.5, 1) for step in (range(-10, 11) if trial % 3 == 0 else [0])]
        scan = projections(discs=[DISCS[0], *wires]) + rng.normal(0, 0.003, (BINS, len(HALF_TURN)))
        assert not _lone_faulty_bins(scan.T, 48).any()


def test_stripes_are_not_taken_for_the_object_by_chance():
    bins, turn = np.arange(160) - 80, np.radians(np.arange(0, 180, 3))[:, None]
    lines, left = np.exp(-(((bins - 10 * np.cos(turn)) / 45) ** 2)), []
    for seed in range(150):
        stripes = np.random.default_rng(seed).normal(0, 0.02, len(bins))
        left.append(np.std(bin_offsets(lines + stripes, 80) - stripes) / stripes.std())
    assert max(left) < 0.55


def test_a_tube_and_a_wire_on_the_axis_and_fine_details_are_no_rings():
    discs = [(0, 0, 40, 0.05), (0, 0, 38, -0.05), (0, 0, 0.8, 1), (5, 20, 0.6, 0.5), (-9, 3, 0.6, 0.5)]
    for degrees in (HALF_TURN, HALF_TURN[::5]):
        scan = projections(degrees, discs=discs) + np.random.default_rng(0).normal(0, 0.003, (BINS, len(degrees)))
        plain = classic(scan)
        assert not plain.recipe["settings"]["remove_rings"]
        assert snr(plain.data, classic(scan, remove_rings=True).data) > 20


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_a_data_exchange_file_gives_slices(tmp_path, axes):
    degrees, gain = HALF_TURN[::-1] + 30, np.random.default_rng(0).uniform(1e4, 3e4, (2, BINS))
    counts = 100 + gain * np.exp(-projections(degrees, 41.5).T[:, None] * [[0], [1]])
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = (counts if axes.startswith("theta") else counts.swapaxes(0, 1)).astype("u2")
        file["exchange/data_white"], file["exchange/data_dark"] = [100 + gain] * 3, np.full((4, 2, BINS), 100)
        file["exchange/theta"] = np.radians(degrees)
        file["exchange/data"].attrs["axes"], file["exchange/theta"].attrs["units"] = axes, np.bytes_("radians")
    recipe = classic(projections()).recipe
    result = sr.run_recipe(
        recipe, tmp_path / "scan.h5", options={"angles": sr.read_image(tmp_path / "scan.h5").optics.angles}
    )
    assert (result.axes, result.warnings) == ("ZYX", ())
    assert snr(picture(), result.data[1]) > 16
