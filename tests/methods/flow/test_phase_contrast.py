"""Scans simulated as complex signals with noise, from which the scanner takes a phase and a magnitude."""

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.methods.flow.phase_contrast.unwrapping import turns_along_tree
from tests.methods.flow.fields import noisy

Y, X = np.mgrid[:56, :72]
BEAT = np.exp(-(((np.arange(16) - 4) / 2.2) ** 2))
ASCENDING, DESCENDING = np.hypot(Y - 22, X - 30) / 8, np.hypot(Y - 36, X - 48) / 5.5
TRUTH = BEAT[:, None, None] * (90 * np.clip(1 - ASCENDING**8, 0, 1) - 110 * np.clip(1 - DESCENDING**8, 0, 1))


def chest(venc, background=0.0):
    """Fat four times as bright as blood, lungs without signal, and a descending aorta that is dim in diastole."""
    body = np.hypot((Y - 28) / 26, (X - 36) / 34)
    density = (
        160.0 * (body > 0.8) * (body < 1) + 40 * (ASCENDING < 1) + (18 + 25 * BEAT[:, None, None]) * (DESCENDING < 1)
    )
    noise = np.random.default_rng(0).normal(0, 1.5, (2, *TRUTH.shape))
    signal = density * np.exp(1j * np.pi * (TRUTH + background) / venc) + noise[0] + 1j * noise[1]
    return np.angle(signal) / np.pi * venc, np.abs(signal)


def integers(velocity, venc, low=0, high=4096):
    return np.rint(low + (velocity / venc + 1) / 2 * (high - low)).clip(low, high - 1).astype(np.int16)


def assert_has_both_curves(result, factor=1.0, within=0.03):
    table = result.extras["table"]
    assert np.unique(table["vessel"]).tolist() == [1, 2]
    for number, vessel in enumerate((ASCENDING < 1, DESCENDING < 1), 1):
        expected, rows = factor * TRUTH[:, vessel].sum(1), table[table["vessel"] == number]
        np.testing.assert_allclose(rows["flow_rate"], expected, atol=within * np.abs(expected).max())
        assert np.mean((result.extras["vessels"] == number) != vessel) < 0.003


@pytest.mark.parametrize(("venc", "stored"), [(150, (0, 4096)), (70, (-4096, 4096)), (52, None)])
def test_a_cine_gives_each_aorta_its_curve_and_volume_in_real_units(venc, stored):
    velocity, magnitude = chest(venc)
    units = {"spacing": 1500, "velocity_unit": "cm/s", "frame_interval": 0.05}
    result = sr.denoise_flow(
        integers(velocity, venc, *stored) if stored else velocity, magnitude=magnitude, venc=venc, **units
    )
    assert (result.axes, result.warnings, result.recipe["settings"]["phase_range"]) == (
        "TYX",
        (),
        stored and list(stored),
    )
    assert_has_both_curves(result, 0.15**2)
    first = result.extras["table"][0]
    assert (first["flow_rate_unit"], first["net_volume_unit"]) == ("ml/s", "ml")
    assert first["net_volume"] == pytest.approx(TRUTH[:, ASCENDING < 1].sum() * 0.15**2 * 0.05, rel=0.02)


def test_integers_without_a_limit_are_fractions_of_it_and_say_so():
    velocity, magnitude = chest(150)
    result = sr.denoise_flow(integers(velocity, 150)[None], magnitude=magnitude, method="vtv")
    assert "enter venc" in result.warnings[0]
    assert_has_both_curves(result, 1 / 150)


def test_the_background_is_warned_of_or_removed():
    velocity, magnitude = chest(150, 6 + X / 12 - ((Y - 28) / 14) ** 2)
    assert "remove_background" in sr.denoise_flow(velocity, magnitude=magnitude, venc=150).warnings[0]
    assert_has_both_curves(sr.denoise_flow(velocity, magnitude=magnitude, venc=150, remove_background=True))
    in_air = sr.denoise_flow(
        velocity[:, 12:32, 20:40], mask=ASCENDING[12:32, 20:40] < 1, venc=150, remove_background=True
    )
    assert "not removed" in in_air.warnings[0]


def test_painted_vessels_keep_their_numbers():
    table = sr.denoise_flow(chest(150)[0], mask=7 * (ASCENDING < 1) + 3 * (DESCENDING < 1), venc=150).extras["table"]
    assert {row["vessel"]: np.sign(row["net_volume"]) for row in table} == {3: -1, 7: 1}


def tube(peak, power, outside="still"):
    radius = np.hypot(*np.mgrid[:6, -13:14, -13:14][1:]) / 9
    truth = np.stack([peak * np.clip(1 - radius**power, 0, None), 0 * radius, 0 * radius])
    air = np.random.default_rng(1).uniform(-1, 1, truth.shape) * (radius >= 1) * (outside == "air")
    return truth, (noisy(truth, 0.05) + air + 1) % 2 - 1, radius


@pytest.mark.parametrize("outside", ["still", "air"])
@pytest.mark.parametrize(("peak", "power"), [(1.3, 16), (-1.7, 8), (2.4, 4), (0.9, 30)])
def test_blunt_flow_is_anchored_on_its_wall(peak, power, outside):
    truth, wrapped, radius = tube(peak, power, outside)
    result = sr.denoise_flow(wrapped, mask=radius < 1, venc=1)
    assert result.data[0].sum() == pytest.approx(truth[0].sum(), rel=0.02)
    assert result.warnings == ()


def test_a_mask_that_stops_short_of_the_wall_is_anchored_on_other_frames_or_warned_of():
    velocity, core = chest(60)[0], ASCENDING < 0.6
    result = sr.denoise_flow(velocity, mask=core, venc=60)
    np.testing.assert_allclose(result.data[:, core].mean(1), TRUTH[:, core].mean(1), atol=1)
    assert result.warnings == ()
    _, wrapped, radius = tube(1.2, 2)
    assert "which part of a vessel is wrapped" in sr.denoise_flow(wrapped, mask=radius < 0.55, venc=1).warnings[0]


def test_flow_too_fast_to_follow_in_space_or_in_time_is_warned_of():
    velocity, magnitude = chest(40)
    assert "higher venc" in sr.denoise_flow(velocity, magnitude=magnitude, venc=40).warnings[0]


@pytest.mark.parametrize("beat", [[1], [0, 0.7, 1, 0.3, 0, 0, 0, 0]], ids=["one frame", "series"])
@pytest.mark.parametrize(("radius", "power"), [(8, 2), (5, 6), (8, 6), (12, 6)])
def test_flow_at_three_times_the_limit_is_right_or_warned_of(beat, radius, power):
    distance = np.hypot(Y - 28, X - 36) / radius
    truth = 3 * np.array(beat)[:, None, None] * np.clip(1 - distance**power, 0, None)
    result = sr.denoise_flow((noisy(truth, 0.03) + 1) % 2 - 1, mask=distance < 1, venc=1, axes="TYX")
    if len(beat) == 1 and (radius, power) in ((8, 2), (12, 6)):  # these rise gently enough to be followed
        assert (result.data.sum(), result.warnings) == (pytest.approx(truth.sum(), rel=0.05), ())
    else:
        assert [warning.code for warning in result.warnings] == ["flow.ambiguous_wraps"]


def test_flow_that_was_unwrapped_before_stays_as_it_is():
    truth, _, radius = tube(1.8, 50)
    result = sr.denoise_flow(noisy(truth, 0.02), mask=radius < 0.9, venc=1)
    assert result.data[0][radius < 0.9].mean() == pytest.approx(1.8, abs=0.02)


def test_a_still_pouch_of_a_vessel_stays_in_the_mask():
    lumen = (np.abs(Y - 20) < 7) | (np.hypot(Y - 32, X - 36) < 10)
    truth = np.stack([0 * Y, np.clip(1 - ((Y - 20) / 7) ** 2, 0, None)])
    signal = 50 * lumen * np.exp(1j * np.pi * truth / 1.5) + noisy(0 * truth, 1) + 1j * noisy(0 * truth, 1, 1)
    result = sr.denoise_flow(np.angle(signal) / np.pi * 1.5, magnitude=np.abs(signal[0]), venc=1.5)
    assert np.mean(result.extras["mask"] == lumen) > 0.99


def test_wraps_without_a_limit_are_warned_of_but_a_shear_layer_is_not():
    _, wrapped, radius = tube(1.4, 2)
    assert "enter venc" in sr.denoise_flow(wrapped, mask=radius < 1).warnings[0]
    assert sr.denoise_flow(noisy(np.stack([0 * Y, np.sign(Y - 27.5)]), 0.02), method="vtv").warnings == ()


@pytest.mark.parametrize("method", ["incompressible", "leray", "divfree-wavelet"])
def test_a_series_of_volumes_has_one_mask_from_its_magnitude_and_speed(method):
    truth, _, radius = tube(1.6, 6)
    series = truth[:, None] * np.array([0.05, 0.5, 1, 0.5])[:, None, None, None]
    density = 30.0 * (radius < 1) + 100 * (radius > 1.3)
    signal = density * np.exp(1j * np.pi * series) + noisy(0 * series, 2) + 1j * noisy(0 * series, 2, 1)
    result = sr.denoise_flow(np.angle(signal) / np.pi, magnitude=np.abs(signal).mean(0), venc=1, method=method)
    assert np.mean(result.extras["mask"] == (radius < 1)) > 0.98
    np.testing.assert_allclose(result.data[0].sum((1, 2, 3)), series[0].sum((1, 2, 3)), atol=0.02 * truth.sum())


@pytest.mark.parametrize("options", [{"vorticity": True}, {"method": "leray"}])
def test_what_needs_the_other_components_is_refused(options):
    with pytest.raises(ValueError, match="within the plane"):
        sr.denoise_flow(TRUTH[None], **options)


def scanned(velocity, density, venc, noise=1.5):
    signal = (
        density * np.exp(1j * np.pi * velocity / venc) + noisy(0 * velocity, noise) + 1j * noisy(0 * velocity, noise, 1)
    )
    return np.angle(signal), np.abs(signal)


@pytest.mark.parametrize(
    ("speed", "centre", "radius", "around"),
    [(22, 54, 9, 40), (8, 54, 9, 40), (22, 40, 9, 40), (15, 54, 3, 40), (22, 54, 12, 0), (22, 54, 5, 0)],
    ids=["vein", "very slow", "touching", "thin", "larger, in air", "smaller, in air"],
)
def test_a_slow_vein_beside_an_artery_keeps_its_flow(speed, centre, radius, around):
    artery = np.clip(1 - ((X - 22) ** 2 + (Y - 28) ** 2) / 81, 0, None)
    vein = np.clip(1 - ((X - centre) ** 2 + (Y - 28) ** 2) / radius**2, 0, None)
    truth = (0.3 + 0.7 * BEAT[:, None, None]) * 120 * artery - speed * vein
    phase, magnitude = scanned(truth, np.where(artery + vein > 0, 100, around), 150)
    result = sr.denoise_flow(phase / np.pi * 150, magnitude=magnitude, venc=150)
    for vessel in (artery > 0, vein > 0):
        assert result.data[:, vessel].sum() == pytest.approx(truth[:, vessel].sum(), rel=0.05)
    assert np.mean(result.extras["mask"] != (artery + vein > 0)) < 0.01


@pytest.mark.parametrize(
    ("store", "venc"),
    [
        (lambda phase: phase, 150),
        (lambda phase: phase, 1.5),
        (lambda phase: phase + np.pi, 150),
        (lambda phase: integers(phase, np.pi), 3500),
        (lambda phase: integers(phase, np.pi, -2048, 2048), 3500),
        (lambda phase: integers(phase, np.pi, -4096, 4096), 3500),
        (lambda phase: integers(phase, np.pi, -4096, 4096) + 0.5, 150),
        (lambda phase: phase / np.pi * 3.1, 3.1),
        (lambda phase: np.rint(phase / np.pi * 2020), 2020),
    ],
    ids=["radians", "m/s", "from 0", "12 bits, mm/s", "signed", "rescaled", "averaged", "near π", "near 2048"],
)
def test_the_scale_of_a_phase_does_not_depend_on_the_unit_of_the_limit(store, venc):
    velocity, magnitude = chest(150)
    result = sr.denoise_flow(store(velocity / 150 * np.pi), magnitude=magnitude, venc=venc)
    assert_has_both_curves(result, venc / 150)
    assert result.warnings == ()


def test_without_air_integers_are_told_by_their_still_tissue_and_radians_are_asked_about():
    phase, magnitude = scanned(TRUTH, 40 + 60 * ((ASCENDING < 1) | (DESCENDING < 1)), 150)
    assert_has_both_curves(sr.denoise_flow(integers(phase, np.pi), magnitude=magnitude, venc=3500), 3500 / 150)
    with pytest.raises(ValueError, match="radians or in another unit"):
        sr.denoise_flow(phase, magnitude=magnitude, venc=150)
    assert_has_both_curves(sr.denoise_flow(phase, magnitude=magnitude, venc=150, phase_range=(-3.1416, 3.1416)))


def test_unwrapping_gives_the_same_turns_each_time():
    grid = np.meshgrid(*[np.linspace(0, 4, size) for size in (8, 17, 23)], indexing="ij")
    wrapped = (noisy(np.sin([grid[1], grid[2], grid[0]]), 0.1) + 0.7) % 1.4 - 0.7
    assert len({sr.denoise_flow(wrapped, venc=0.7, weight=0.1).data.tobytes() for _ in range(3)}) == 1


@pytest.mark.parametrize("shape", [(40,), (12, 15), (7, 9, 11)])
def test_the_spanning_tree_recovers_a_ramp_on_both_sides_of_a_gap(shape):
    ramp = 0.6 * np.indices(shape).sum(0, dtype=np.float32)
    ramp[3] = np.nan
    wrapped = (ramp + 1) % 2 - 1
    offset = wrapped + 2 * turns_along_tree(wrapped) - ramp
    assert max(np.ptp(offset[:3]), np.ptp(offset[4:])) < 1e-4
