from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.methods.segment.retina.boundaries import THICKNESSES
from napari_sparse_recon.methods.segment.retina.detection import RetinaAcquisition, find_boundaries, remarks_on
from napari_sparse_recon.samples.retina import retina_volume, simulate_retina
from tests.blemishes import through_jpeg

LINES = ("ilm", "rnfl", "ipl", "inl", "opl", "ellipsoid_zone", "rpe")


def trace(scan, **options):
    return sr.segment(scan, method="retina", **options)


def trace_upright(scan):
    """Spares the search for the scale and the way up."""
    found = find_boundaries(scan.astype(np.float32), [], RetinaAcquisition(linear=False, upside_down=False, level=0))
    notes, warnings = remarks_on(found, None)
    return SimpleNamespace(extras=found.profiles(THICKNESSES, 1), notes=notes, warnings=warnings)


@pytest.fixture(scope="module")
def eye():
    retina = simulate_retina((200, 300), seed=1)
    scan = retina.scan(np.random.default_rng(0)).astype(np.float32)
    return retina, scan, trace(scan)


@pytest.mark.parametrize(("shape", "kind"), [((320, 500), "scan"), ((200, 300), "intensity"), ((600, 400), "scan")])
def test_retinal_boundaries_and_thickness(shape, kind):
    retina, step = simulate_retina(shape, seed=2), 1000 / shape[0]
    result = sr.segment(getattr(retina, kind)(np.random.default_rng(0)), method="retina", spacing=(step, 8))
    for name, true in zip(LINES, retina.boundaries[[0, 1, 3, 4, 5, 6, 9]], strict=True):
        assert np.abs(result.extras[name] - true).mean() * step < 9
    assert result.extras["thickness"].mean() == pytest.approx(
        step * np.mean(retina.boundaries[9] - retina.boundaries[0]), rel=0.05
    )
    np.testing.assert_allclose((result.data > 0).sum(0) * step, result.extras["thickness"], atol=step)
    for name, (top, bottom) in {"gcl_ipl": (1, 3), "gcc": (0, 3), "inl": (3, 4), "opl": (4, 5)}.items():
        true = step * np.mean(retina.boundaries[bottom] - retina.boundaries[top])
        assert np.nanmean(result.extras[f"{name}_thickness"]) == pytest.approx(true, abs=5)
    assert result.warnings == ()
    assert set(np.unique(result.data)) == {0, 1, 2}


def test_a_volume_with_fading_signal_and_white_margins_gives_a_thickness_map():
    retina = simulate_retina((240, 300))
    plain = retina.scan(np.random.default_rng(0)).astype(float)
    faded, padded = 55 + (plain - 55) * np.where(retina.labels > 0, np.linspace(1, 0.45, 300), 1), plain.copy()
    padded[:20] = 255
    thickness = sr.segment(np.stack([plain, faded, padded]), method="retina").extras["thickness"]
    assert thickness.shape == (3, 300)
    assert np.abs(thickness - thickness[0]).max() < 4


def test_an_averaged_linear_scan_with_missing_rows(eye):
    retina, *_ = eye
    scan = retina.mean_intensity() * np.random.default_rng(0).gamma(50, 1e-6, retina.reflectivity.shape)
    scan[-12:] = np.nan
    result = trace(scan)
    assert result.recipe["settings"]["domain"] == "linear"
    assert np.abs(result.extras["thickness"] - (retina.boundaries[9] - retina.boundaries[0])).mean() < 2.5


def test_thick_nerve_fibres_that_outshine_the_epithelium():
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    rows, top = np.arange(240)[:, None], retina.boundaries[0] - 40 * np.hanning(300)
    retina.reflectivity[(rows >= top) & (rows < retina.boundaries[1])] = 1500
    found = trace_upright(retina.scan(np.random.default_rng(0))).extras
    for name, true in (("ilm", top), ("rnfl", retina.boundaries[1]), ("rpe", retina.boundaries[9])):
        assert np.abs(found[name] - true).mean() < 2


def test_a_white_wedge_that_went_through_jpeg_is_no_layer(eye):
    _, scan, plain = eye
    y, x = np.indices(scan.shape)
    result = trace(through_jpeg(np.where(y > 178 + x / 20, 255, 0.8 * scan)))
    assert np.abs(result.extras["thickness"] - plain.extras["thickness"]).mean() < 1


def test_upside_down_and_sideways_scans_give_the_same_boundaries(eye):
    _, scan, plain = eye
    turned = trace(scan[::-1])
    assert "upside down" in turned.notes[0]
    np.testing.assert_allclose(turned.extras["rpe"], 199 - plain.extras["rpe"], atol=0.01)
    np.testing.assert_array_equal(turned.data[::-1], plain.data)
    for result in (
        trace(scan.T, depth_axis="X", spacing=(9, 5)),
        trace(scan, axes="ZX", depth_axis="Z", spacing=(5, 9)),
    ):
        np.testing.assert_allclose(result.extras["thickness"], 5 * plain.extras["thickness"], rtol=1e-6)
        assert result.extras["table"]["area (µm²)"].sum() == 45 * np.count_nonzero(plain.data)


def with_deposit(retina, rows, columns):
    zone = retina.boundaries[6]
    retina.reflectivity[columns & (rows > zone - 16) & (rows < zone)] = 350


def with_membrane(retina, rows, columns):
    retina.reflectivity[columns & (np.abs(rows - (retina.boundaries[0] - 12 * np.sqrt(np.hanning(300)))) < 2.5)] = 2000


@pytest.mark.parametrize(("spoil", "cause"), [(with_deposit, "epithelium"), (with_membrane, "surface")])
def test_bright_matter_that_leads_a_line_astray_leaves_no_wrong_thickness(spoil, cause):
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    spoil(retina, np.arange(240)[:, None], np.abs(np.arange(300) - 150) < 50)
    result = trace_upright(retina.scan(np.random.default_rng(0)))
    thickness = result.extras["thickness"]
    assert cause in result.warnings[0]
    assert np.isnan(thickness[120:180]).all()
    assert np.isfinite(thickness[np.r_[:70, 230:300]]).all()
    assert np.nanmax(np.abs(thickness - (retina.boundaries[9] - retina.boundaries[0]))) < 6


@pytest.mark.parametrize(
    ("stops", "is_lost"),
    [
        ([(0, 0, 0), (190, 110, 20), (255, 240, 160)], False),
        ([(0, 0, 0), (0, 0, 255), (0, 255, 0), (255, 0, 0)], True),
    ],
    ids=["sepia", "rainbow"],
)
def test_a_rainbow_scale_is_warned_of(eye, stops, is_lost):
    levels = np.linspace(0, 255, len(stops))
    picture = np.stack([np.interp(eye[1], levels, line) for line in np.transpose(stops)], -1).astype(np.uint8)
    assert any("export the scan in grey" in warning for warning in trace(picture, channel=1).warnings) == is_lost


MIDDLE = np.abs(np.arange(300) - 150) < 40


def test_a_dim_ellipsoid_zone_is_followed_past_the_brighter_epithelium():
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    retina.reflectivity[MIDDLE & np.isin(retina.labels, (7, 8))] *= 0.1
    found = trace(retina.truth()).extras
    assert np.abs(found["ellipsoid_zone"] - retina.boundaries[6]).max() < 3
    assert found["ellipsoid_zone_confidence"].min() >= 0.5


def test_a_lost_ellipsoid_zone_is_doubtful_but_leaves_the_thickness():
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    retina.reflectivity[MIDDLE & np.isin(retina.labels, (7, 8))] = 6
    result = trace_upright(retina.scan(np.random.default_rng(0)))
    doubtful = result.extras["ellipsoid_zone_confidence"] < 0.5
    assert doubtful[120:180].all()
    assert not doubtful[np.r_[:90, 210:300]].any()
    assert "ellipsoid zone is doubtful" in result.notes[-1]
    assert np.abs(result.extras["thickness"] - (retina.boundaries[9] - retina.boundaries[0])).max() < 4


@pytest.mark.parametrize(("depth", "brightness", "least_kept"), [(13, 250, 1), (10, 400, 0.7), (13, 700, 0.7)])
def test_a_bright_patch_of_choroid_leaves_no_wrong_thickness(depth, brightness, least_kept):
    retina, rows = simulate_retina((240, 300), offset=2000, lesions=False), np.arange(240)[:, None]
    under = rows - retina.boundaries[9]
    retina.reflectivity[MIDDLE & (under > 0)] = 3
    retina.reflectivity[MIDDLE & (under > 0) & (under < depth)] = brightness
    errors = trace_upright(retina.scan(np.random.default_rng(0))).extras["thickness"] - np.ptp(
        retina.boundaries, axis=0
    )
    assert np.nanmax(np.abs(errors)) < 5  # half of the thinnest patch
    assert np.isfinite(errors).mean() >= least_kept


def scan_and_errors(seed, change):
    """Of a sound retina after a `change` to it, which also gets how far each pixel is under the epithelium."""
    retina = simulate_retina((240, 300), offset=2000, lesions=False, seed=seed)
    change(retina, np.arange(240)[:, None] - retina.boundaries[9])
    result = trace_upright(retina.scan(np.random.default_rng(seed)))
    return result, np.abs(result.extras["thickness"] - np.ptp(retina.boundaries, axis=0))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_regular_layers_over_a_bright_choroid_give_no_warning(seed):
    def brighten(retina, under):
        np.copyto(retina.reflectivity, np.where(MIDDLE, 300, 100), where=(under > 0) & (under < 25))

    result, errors = scan_and_errors(seed, brighten)
    assert errors.max() < 4
    assert not result.warnings


@pytest.mark.parametrize("choroid", [100, 300])
def test_a_bright_choroid_is_not_taken_for_outer_layers_that_are_lost(choroid):
    def waste(retina, under):
        retina.reflectivity[MIDDLE & np.isin(retina.labels, (7, 8, 9))] = 10
        retina.reflectivity[MIDDLE & (under > 0) & (under < 35)] = choroid

    result, errors = scan_and_errors(0, waste)
    assert np.isnan(errors[MIDDLE]).all()
    assert result.warnings


@pytest.mark.parametrize("epithelium", [40, 150, 300])
def test_a_dim_stretch_of_epithelium_leaves_no_wrong_thickness(epithelium):
    def dim(retina, under):
        narrow = np.abs(np.arange(300) - 150) < 12
        retina.reflectivity[np.isin(retina.labels, (7, 8))] = 600
        retina.reflectivity[narrow & (retina.labels == 9)] = epithelium
        retina.reflectivity[narrow & (under > 0) & (under < 12)] = epithelium / 2

    _, errors = scan_and_errors(1, dim)
    assert np.nanmax(errors) < (6 if epithelium == 40 else 4)  # the dimmest passes for a small druse
    assert np.isfinite(errors).mean() > 0.85


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_last_line_does_not_jump_to_a_brilliant_zone_where_the_choroid_is_bright(seed):
    retina = simulate_retina((240, 300), offset=2000, lesions=False, seed=seed)
    narrow, under = np.abs(np.arange(300) - 150) < 12, np.arange(240)[:, None] - retina.boundaries[9]
    for layer, brightness in ((7, 1200), (8, np.where(narrow, 150, 300)), (9, 450)):
        np.copyto(retina.reflectivity, brightness, where=retina.labels == layer)
    retina.reflectivity[narrow & (under > 0) & (under < 15)] = 450
    found = trace_upright(retina.scan(np.random.default_rng(seed))).extras["rpe"]
    assert np.abs(found - retina.boundaries[9])[narrow].max() < 5


def test_a_faint_edge_of_thick_fibres_is_not_lost_to_a_rival():
    retina = simulate_retina((240, 300), offset=2000, lesions=False, seed=2)
    inner = retina.boundaries[6] - retina.boundaries[0]
    depth = (np.arange(240)[:, None] - retina.boundaries[0]) / inner
    retina.reflectivity[(depth > 0) & (depth < 0.5)] = 30
    retina.reflectivity[(depth > 0) & (depth < 0.5) & MIDDLE] = 130
    retina.reflectivity[(depth > 0) & (depth < 0.3)] = 300
    result = trace(retina.scan(np.random.default_rng(2)))
    errors = np.abs(result.extras["rnfl_thickness"] - 0.3 * inner)
    assert errors[MIDDLE].mean() < 2  # the rival is 12 pixels deeper
    assert errors.max() < 6


@pytest.mark.parametrize("brightness", [40, 300])
def test_a_druse_lies_between_the_epithelium_and_bruchs_membrane(brightness):
    retina, rows = simulate_retina((240, 300), offset=2000, lesions=False), np.arange(240)[:, None]
    lift, floor = np.pad(26 * np.hanning(100), 100), retina.boundaries[9]
    lifted = np.take_along_axis(retina.reflectivity, np.minimum(rows + lift, 239).astype(int), 0)
    scene = np.where(rows > floor, retina.reflectivity, np.where(rows > floor - lift, brightness, lifted))
    result = trace_upright(replace(retina, reflectivity=scene).scan(np.random.default_rng(0)))
    assert np.abs(result.extras["rpe"] - (floor - lift)).max() < 4
    assert np.abs(result.extras["bruchs_membrane"] - floor).max() < 4
    assert result.extras["rpe_elevation"].sum() == pytest.approx(lift.sum(), rel=0.2)
    assert not result.warnings


def test_inner_layers_that_are_as_bright_as_the_fibres_leave_no_wrong_fibre_thickness():
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    columns = np.abs(np.arange(300) - 150) < 60
    retina.reflectivity[columns & np.isin(retina.labels, (1, 2, 3))] = 140
    retina.reflectivity[columns & np.isin(retina.labels, (4, 5))] = 45
    found, true = (
        trace_upright(retina.scan(np.random.default_rng(0))).extras,
        retina.boundaries[1] - retina.boundaries[0],
    )
    assert np.nanmax(np.abs(found["rnfl_thickness"] - true)) < 6.5


def test_a_hole_has_no_thickness_and_a_warning():
    retina = simulate_retina((200, 300), lesions=False)
    retina.reflectivity[:, 135:165][retina.labels[:, 135:165] < 7] = 0.1
    result = trace_upright(retina.scan(np.random.default_rng(0)))
    assert np.isnan(result.extras["thickness"][138:162]).all()
    assert np.isfinite(result.extras["thickness"][np.r_[:110, 190:300]]).all()
    np.testing.assert_array_equal(np.isnan(result.extras["thickness"]), result.extras["confidence"] < 0.5)
    assert "doubtful" in result.warnings[0]


@pytest.mark.parametrize("part", [np.s_[:35], np.s_[150:], np.s_[:100]], ids=["vitreous", "choroid", "cut off"])
def test_a_scan_without_a_whole_retina_has_no_thickness(eye, part):
    result = trace(eye[1][part])
    assert np.isnan(result.extras["thickness"]).mean() > 0.9
    assert result.warnings


def test_millimetres_for_micrometres_are_warned_of(eye):
    assert "spacing is in µm" in trace(eye[1], spacing=(0.005, 0.013)).warnings[0]


def test_neighbours_steady_a_noisy_volume_that_moves():
    retina, rng, shifts = simulate_retina((160, 160), lesions=False), np.random.default_rng(0), (0, 7, -5, 3, -8)
    scans = np.stack([np.roll(retina.scan(rng), shift, 0) for shift in shifts]) + rng.normal(0, 45, (5, 160, 160))
    true = retina.boundaries[0] - 0.5 + np.array(shifts)[:, None]
    together, apart = (np.std(trace(scans, axes=axes).extras["ilm"] - true) for axes in ("ZYX", "TYX"))
    assert together < 0.85 * apart


def test_a_volume_is_flattened_and_its_slabs_are_the_means_between_the_lines():
    volume = retina_volume(scans=3, shape=(200, 160)).image.data
    result = trace(volume)
    brightest = ndimage.uniform_filter(np.nan_to_num(result.extras["flattened"]), (1, 5, 9))[:, 100:].argmax(1)
    assert np.percentile(np.abs(brightest - np.median(brightest)), 80) <= 1
    outer = (volume * (result.data == 2)).sum(1) / (result.data == 2).sum(1)
    assert np.abs(result.extras["slab_outer"] - outer).mean() < 2
    sideways = trace(volume.transpose(1, 0, 2), depth_axis="Z")
    np.testing.assert_array_equal(sideways.extras["slab_inner"], result.extras["slab_inner"])


def test_the_limiting_membrane_is_followed_and_any_two_lines_have_a_thickness():
    retina, rows = simulate_retina((240, 300), offset=2000, lesions=False), np.arange(240)[:, None]
    membrane = retina.boundaries[6] - 6 - 1.5 * np.sin(np.arange(300) / 30)
    retina.reflectivity[(rows > membrane) & (rows < membrane + 2)] = 50
    found = trace(retina.scan(np.random.default_rng(0)), spacing=(4, 10), from_line="rpe", to_line="elm").extras
    assert np.abs(found["elm"] - membrane).mean() < 1
    np.testing.assert_allclose(found["elm_to_rpe"], 4 * (found["rpe"] - found["elm"]), rtol=1e-5)
    assert found["summary"]["elm to rpe mean (µm)"] == pytest.approx(
        4 * np.mean(retina.boundaries[9] - membrane), abs=8
    )
    assert not found["rpe_elevation"].any()
    with pytest.raises(ValueError, match="two different lines"):
        trace(retina.truth(), from_line="elm")


@pytest.mark.parametrize("sag", [-70, 70], ids=["dome", "bowl"])
def test_a_steeply_curved_retina_is_followed_and_has_no_detachment(sag):
    retina = simulate_retina((160, 200), lesions=False)
    shift, rows = 70 - sag * np.linspace(-1, 1, 200) ** 2, np.arange(300)[:, None]
    scene = np.take_along_axis(retina.reflectivity, np.clip(rows - shift, 0, 159).round().astype(int), 0)
    result = trace(replace(retina, reflectivity=scene).scan(np.random.default_rng(0)))
    assert np.abs(result.extras["rpe"] - retina.boundaries[9] - shift).mean() < 1.5
    assert np.nanmax(result.extras["rpe_elevation"]) == 0
    assert not result.warnings


def test_a_white_wedge_behind_black_padding_is_no_surface(eye):
    _, scan, plain = eye
    y, x = np.indices(scan.shape)
    padded = np.pad(np.where(y < 20 - x / 10, 255, 0.7 * scan), ((8, 8), (0, 0)))
    result = trace(ndimage.gaussian_filter1d(padded, 0.4, 0).round())
    assert np.abs(result.extras["thickness"] - plain.extras["thickness"]).mean() < 1


def test_a_dark_export_whose_speckle_looks_linear_is_read_as_it_fits(eye, monkeypatch):
    _, scan, plain = eye
    looks_linear = SimpleNamespace(scale=SimpleNamespace(linear=True))
    monkeypatch.setattr("napari_sparse_recon.methods.segment.retina.detection.model_scan", lambda *_: looks_linear)
    result = trace(np.maximum(scan - 65, 0))
    assert result.recipe["settings"]["domain"] == "log"
    assert np.abs(result.extras["thickness"] - plain.extras["thickness"]).mean() < 1


def test_a_cornea_is_no_retina():
    y, x = np.indices((220, 200))
    under = y - 30 - 40 * (x / 100 - 1) ** 2
    decibels = np.array([-10, 30, 9, 23, 14, 22, -10])[np.searchsorted([0, 3, 12, 15, 107, 110], under)]
    cornea = replace(simulate_retina((220, 200)), reflectivity=10 ** (decibels / 10))
    result = trace(cornea.scan(np.random.default_rng(0)))
    assert [warning.code for warning in result.warnings] == ["segment.no_retina"]
    assert np.isnan(result.extras["summary"]["retina mean (px)"])
