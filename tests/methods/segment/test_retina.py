import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.methods.segment.retina.boundaries import Boundaries, redrawn, repainted
from napari_sparse_recon.samples.retina import retina_volume, simulate_retina
from tests.blemishes import through_jpeg


def trace(scan, **options):
    return sr.segment(scan, method="retina", **options)


@pytest.fixture(scope="module")
def eye():
    retina = simulate_retina((200, 300), seed=1)
    scan = retina.scan(np.random.default_rng(0)).astype(np.float32)
    return retina, scan, trace(scan)


@pytest.mark.parametrize(("shape", "kind"), [((320, 500), "scan"), ((200, 300), "intensity"), ((600, 400), "scan")])
def test_retinal_boundaries_and_thickness(shape, kind):
    retina, step = simulate_retina(shape, seed=2), 1000 / shape[0]
    result = sr.segment(getattr(retina, kind)(np.random.default_rng(0)), method="retina", spacing=(step, 8))
    for name, true in zip(("ilm", "rnfl", "ellipsoid_zone", "rpe"), retina.boundaries[[0, 1, 6, 9]], strict=True):
        assert np.abs(result.extras[name] - true).mean() * step < 9
    assert result.extras["thickness"].mean() == pytest.approx(
        step * np.mean(retina.boundaries[9] - retina.boundaries[0]), rel=0.05
    )
    np.testing.assert_allclose((result.data > 0).sum(0) * step, result.extras["thickness"], atol=step)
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


def test_the_best_path_is_the_best_of_all():
    score = np.random.default_rng(0).random((5, 6))

    def merit(path):
        return score[path, range(6)].sum() - 0.2 * np.sum(np.diff(path) ** 2)

    assert tuple(best_path(score, 0.2)) == max(itertools.product(range(5), repeat=6), key=merit)


def test_the_cost_of_a_detour_is_that_of_the_best_path_that_takes_it():
    score = np.random.default_rng(0).random((5, 6))
    paths = np.array([*itertools.product(range(5), repeat=6)])
    merits = score[paths, range(6)].sum(1) - 0.2 * np.sum(np.diff(paths) ** 2, axis=1)
    best = paths[merits.argmax()]
    expected = [merits.max() - merits[is_away].max() for is_away in (np.abs(paths - best) > 1).T]
    np.testing.assert_allclose(detour_costs(score, 0.2, best, 1), expected, atol=1e-5)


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
    found = trace(retina.scan(np.random.default_rng(0))).extras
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


@pytest.mark.parametrize(("spoil", "cause"), [(with_deposit, "a deposit"), (with_membrane, "a membrane")])
def test_bright_matter_that_leads_a_line_astray_leaves_no_wrong_thickness(spoil, cause):
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    spoil(retina, np.arange(240)[:, None], np.abs(np.arange(300) - 150) < 50)
    result = trace(retina.scan(np.random.default_rng(0)))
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
    result = trace(retina.scan(np.random.default_rng(0)))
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
    errors = trace(retina.scan(np.random.default_rng(0))).extras["thickness"] - np.ptp(retina.boundaries, axis=0)
    assert np.nanmax(np.abs(errors)) < 5  # half of the thinnest patch
    assert np.isfinite(errors).mean() >= least_kept


def scan_and_errors(seed, change):
    """Of a sound retina after a `change` to it, which also gets how far each pixel is under the epithelium."""
    retina = simulate_retina((240, 300), offset=2000, lesions=False, seed=seed)
    change(retina, np.arange(240)[:, None] - retina.boundaries[9])
    result = trace(retina.scan(np.random.default_rng(seed)))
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
    assert np.nanmax(errors) < 4
    assert np.isfinite(errors).mean() > 0.85


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_last_line_does_not_jump_to_a_brilliant_zone_where_the_choroid_is_bright(seed):
    retina = simulate_retina((240, 300), offset=2000, lesions=False, seed=seed)
    narrow, under = np.abs(np.arange(300) - 150) < 12, np.arange(240)[:, None] - retina.boundaries[9]
    for layer, brightness in ((7, 1200), (8, np.where(narrow, 150, 300)), (9, 450)):
        np.copyto(retina.reflectivity, brightness, where=retina.labels == layer)
    retina.reflectivity[narrow & (under > 0) & (under < 15)] = 450
    found = trace(retina.scan(np.random.default_rng(seed))).extras["rpe"]
    assert np.abs(found - retina.boundaries[9])[narrow].max() < 5


def test_a_faint_edge_of_thick_fibres_is_doubtful_where_it_has_a_rival():
    retina = simulate_retina((240, 300), offset=2000, lesions=False, seed=2)
    inner = retina.boundaries[6] - retina.boundaries[0]
    depth = (np.arange(240)[:, None] - retina.boundaries[0]) / inner
    retina.reflectivity[(depth > 0) & (depth < 0.5)] = 30
    retina.reflectivity[(depth > 0) & (depth < 0.5) & MIDDLE] = 130
    retina.reflectivity[(depth > 0) & (depth < 0.3)] = 300
    result = trace(retina.scan(np.random.default_rng(2)))
    errors = np.abs(result.extras["rnfl_thickness"] - 0.3 * inner)
    assert np.nanmax(errors) < 4
    assert np.isfinite(errors[np.r_[:80, 220:300]]).all()
    assert "nerve fibres is doubtful" in result.warnings[0]


def over_a_large_druse(brightness):
    retina, rows = simulate_retina((240, 300), offset=2000, lesions=False), np.arange(240)[:, None]
    lift, floor = np.pad(26 * np.hanning(100), 100), retina.boundaries[9]
    lifted = np.take_along_axis(retina.reflectivity, np.minimum(rows + lift, 239).astype(int), 0)
    scene = np.where(rows > floor, retina.reflectivity, np.where(rows > floor - lift, brightness, lifted))
    return trace(replace(retina, reflectivity=scene).scan(np.random.default_rng(0))), floor - lift


def test_the_epithelium_is_followed_over_a_large_dim_druse_without_a_warning():
    result, epithelium = over_a_large_druse(40)
    assert np.abs(result.extras["rpe"] - epithelium).max() < 4
    assert not result.warnings


def test_a_large_bright_druse_leaves_no_thickness():
    result, _ = over_a_large_druse(300)
    assert np.isnan(result.extras["thickness"][135:165]).all()
    assert np.isfinite(result.extras["thickness"][np.r_[:90, 210:300]]).all()
    assert "doubtful" in result.warnings[0]


def test_inner_layers_that_are_as_bright_as_the_fibres_leave_no_wrong_fibre_thickness():
    retina = simulate_retina((240, 300), offset=2000, lesions=False)
    columns = np.abs(np.arange(300) - 150) < 60
    retina.reflectivity[columns & np.isin(retina.labels, (1, 2, 3))] = 140
    retina.reflectivity[columns & np.isin(retina.labels, (4, 5))] = 45
    found, true = trace(retina.scan(np.random.default_rng(0))).extras, retina.boundaries[1] - retina.boundaries[0]
    assert np.abs(found["rnfl"] - found["ilm"] - true).max() > 10
    assert np.nanmax(np.abs(found["rnfl_thickness"] - true)) < 5


def test_a_hole_has_no_thickness_and_a_warning():
    retina = simulate_retina((200, 300), lesions=False)
    retina.reflectivity[:, 135:165][retina.labels[:, 135:165] < 7] = 0.1
    result = trace(retina.scan(np.random.default_rng(0)))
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


@pytest.mark.parametrize("steps", [(47.0, 12.0), (240.0, 6.0)])
def test_sector_means_agree_with_an_analytic_map(steps):
    """A Gaussian pit on a tilted plane, whose means over rings and their quarters have closed forms."""
    centre, sigma = (3300 / steps[0], 3450 / steps[1]), 600
    y, x = (step * (np.arange(7000 // step) - at) for step, at in zip(steps, centre, strict=True))
    pit = 300 - 90 * np.exp(-(y[:, None] ** 2 + x**2) / (2 * sigma**2))
    thickness, expected = pit + 0.01 * x - 0.004 * y[:, None], []
    for inner, outer in ((0, 500), (500, 1500), (1500, 3000)):
        bell = -np.diff(np.exp(-np.square([inner, outer]) / (2 * sigma**2)))[0] * 2 * sigma**2 / (outer**2 - inner**2)
        reach = 2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2) * np.sinc(1 / 4)
        expected += [300 - 90 * bell + slope * reach for slope in ((0.004, 0.01, -0.004, -0.01) if inner else (0,))]
    np.testing.assert_allclose(sector_means(thickness, steps, centre), expected, atol=1 if steps[0] > 100 else 0.1)
    np.testing.assert_allclose(np.multiply(find_fovea(pit, steps), steps), (3300, 3450), atol=15)
    assert find_fovea(thickness - pit + 300, steps) is None
    thickness[:, x > 2000] = np.nan
    assert np.flatnonzero(np.isnan(sector_means(thickness, steps, centre))).tolist() == [6]


def test_central_thickness_of_a_volume():
    rng, eyes = np.random.default_rng(0), [simulate_retina((200, 100), offset=250 * z) for z in range(-4, 5)]
    result = trace(np.stack([eye.scan(rng) for eye in eyes]), spacing=(250, 5, 40))
    true = 5 * np.array([eye.boundaries[9] - eye.boundaries[0] for eye in eyes])
    expected = sector_means(true, (250, 40), np.unravel_index(true.argmin(), true.shape))[0]
    assert result.extras["central_thickness"] == pytest.approx(expected, abs=12)
    assert "around the fovea" in result.notes[-1]
    assert np.isnan(result.extras["sectors"][5:]).all()


@pytest.mark.parametrize("upside_down", [False, True])
def test_corrections_keep_the_lines_in_order_and_make_their_columns_count(upside_down):
    def rows(*values):
        return 49 - np.array(values) if upside_down else np.array(values)

    lines = np.tile(rows(10.2, 14.0, 30.0, 40.3)[:, None], 8).astype(np.float32)
    doubted = Boundaries(lines, np.zeros((3, 8), np.float32), upside_down)
    drawn = redrawn(doubted, 0, np.column_stack([rows(20, 16), [4, 2]]), 50)
    np.testing.assert_allclose(drawn.lines[:, 3], rows(18, 18, 30, 40.3))
    np.testing.assert_allclose(drawn.profiles(2)["thickness"][1:6], [np.nan, 48.6, 44.6, 40.6, np.nan], rtol=1e-5)
    assert redrawn(doubted, 2, np.column_stack([rows(28, 28), [1, 3]]), 50).confidence.sum(1).tolist() == [0, 0, 3]

    labels = doubted.labels(50)
    labels[rows(41, 42), 5] = 2
    painted = repainted(doubted, labels)
    np.testing.assert_allclose(painted.lines[:, 5], rows(10.2, 14, 30, 42.5))
    assert np.flatnonzero(painted.confidence[0]).tolist() == [5]
    np.testing.assert_array_equal(painted.labels(50), labels)
