import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import regionprops_table

import napari_sparse_recon as sr
from napari_sparse_recon.samples.cells import PIXEL, PLANES, WAVELENGTH, defocus_stack, nuclei, simulate_cells


def dice(a, b):
    return 2 * np.sum(a & b) / (a.sum() + b.sum())


def discs(*centres, radius=12):
    y, x = np.indices((60, 110))
    return np.any([np.hypot(y - row, x - column) < radius for row, column in centres], 0).astype(float)


def test_watershed_after_phase_retrieval_finds_each_cell_and_its_dry_mass():
    cells = simulate_cells(seed=3, count=14, side=224)
    phase = sr.retrieve_phase(defocus_stack(cells), z=PLANES, wavelength=WAVELENGTH, pixel_size=PIXEL, na=0.5).data
    result = sr.segment(phase, spacing=PIXEL, wavelength=WAVELENGTH)
    assert result.data.max() == cells.labels.max() == 14
    for row in result.extras["table"]:
        found = result.data == row["label"]
        true = np.bincount(cells.labels[found]).argmax()
        assert dice(found, cells.labels == true) > 0.9
        assert row["dry mass (pg)"] == pytest.approx(cells.dry_mass[true - 1], rel=0.05)


def test_touching_nuclei_in_an_anisotropic_stack():
    sample = nuclei()
    result = sr.segment(sample.image.data, spacing=sample.image.scale)
    assert result.data.max() == sample.truth.max()
    assert dice(result.data > 0, sample.truth > 0) > 0.93
    volume = np.count_nonzero(sample.truth) * np.prod(sample.image.scale)
    assert result.extras["table"]["volume (µm³)"].sum() == pytest.approx(volume, rel=0.08)


def recorded(light):
    return np.minimum(np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 1.5) + 30), 255).astype(float)


def test_a_saturated_cell_at_the_edge_is_no_margin():
    image = recorded(150 * discs((30, 20), (30, 55)) + 600 * discs((4, 85)))
    assert sr.segment(image).extras["table"]["cut"].tolist().count(True) == 1


@pytest.mark.parametrize("offset", [0, 500])
def test_the_black_corners_of_a_rotated_image_are_not_its_background(offset):
    cells = np.pad(discs((30, 20), (30, 55), (30, 90)), 45)
    image, truth = (ndimage.rotate(a, 15, reshape=False, order=1) for a in (recorded(150 * cells) + offset, cells))
    result = sr.segment(image)
    assert (result.data.max(), result.warnings) == (3, ())
    assert dice(result.data > 0, truth > 0.5) > 0.95


def test_the_zeros_around_masked_cells_are_their_background():
    cells = discs((30, 20), (30, 55), (30, 90))
    assert dice(sr.segment(recorded(150 * cells) * cells).data > 0, cells > 0) > 0.93


def test_a_stack_with_a_pixel_size_but_no_z_step_is_segmented_with_a_warning():
    stack = nuclei().image.data
    result, cubes = (sr.segment(stack, spacing=spacing) for spacing in ((0.4, 0.4), 0.4))
    np.testing.assert_array_equal(result.extras["table"], cubes.extras["table"])
    assert result.warnings[0].startswith("The z step is unknown")
    assert result.warnings[1:] == cubes.warnings


def test_seeds_in_a_colour_picture_are_rows_and_columns():
    cell, points = discs((30, 40)), [(30, 34), (30, 46)]
    result = sr.segment(np.stack([cell] * 3, -1), channel=1, seeds=points)
    assert result.data.max() == 2
    np.testing.assert_array_equal(result.data, sr.segment(cell, seeds=points).data)


def test_seeds_split_their_own_clump_only():
    image = discs((30, 25), (30, 31), (30, 85))
    assert sr.segment(image).data.max() == 2
    result = sr.segment(image, seeds=[[30, 20], [30.2, 36], [2, 2]])
    assert len({result.data[30, column] for column in (18, 38, 85)} - {0}) == result.data.max() == 3
    assert "ignored" in result.warnings[0]


def test_uneven_light_and_an_aperture_are_no_cells():
    x = np.indices((60, 110))[1]
    light = 0.01 * x + np.random.default_rng(0).normal(0, 0.03, x.shape)
    image = np.where(x < 8, 0.6, discs((30, 35), (28, 85)) + light)
    labels = sr.segment(image).data
    assert labels.max() == 2
    assert dice(labels > 0, discs((30, 35), (28, 85)) > 0) > 0.93


def test_noise_has_no_cells():
    result = sr.segment(np.random.default_rng(0).normal(size=(150, 150)))
    assert not result.data.any()
    assert len(result.extras["table"]) == 0


def test_the_table_of_a_series_agrees_with_scikit_image():
    frames = np.stack([discs((30, 25), (25, 80)), 2 * discs((28, 50))])
    frames += np.random.default_rng(0).normal(0, 0.01, frames.shape)
    result = sr.segment(frames, axes="TYX", spacing=(0.5, 0.25), diameter=8)
    table = result.extras["table"]
    assert table["T"].tolist() == [0, 0, 1]
    for time, (labels, image) in enumerate(zip(result.data, frames, strict=True)):
        expected = regionprops_table(labels, image, ("area", "intensity_mean", "centroid"), spacing=(0.5, 0.25))
        for ours, theirs in zip(
            ("area (µm²)", "mean", "centre y (µm)", "centre x (µm)"), expected.values(), strict=True
        ):
            np.testing.assert_allclose(table[table["T"] == time][ours], theirs, rtol=1e-5)


@pytest.mark.parametrize(
    ("gain", "is_whole", "is_warned"), [(2, False, False), (40, False, False), (40, True, True), (900, False, True)]
)
def test_a_wavelength_for_an_image_of_grey_levels_is_warned_of(gain, is_whole, is_warned):
    image = gain * (discs((30, 25), (30, 80)) + np.random.default_rng(0).normal(0, 0.01, (60, 110)))
    warnings = sr.segment(image.round() if is_whole else image, spacing=0.5, wavelength=0.55).warnings
    assert ["not a phase in radians" in warning for warning in warnings] == [True] * is_warned


def test_dry_mass_of_a_slab():
    """2 µm of a solution of 0.1 pg/µm³, on a background that is not zero."""
    slab = discs((30, 50), radius=20)
    phase = 0.3 + slab * 2 * np.pi / 0.6 * 0.18 * 0.1 * 2
    (row,) = sr.segment(phase, spacing=0.5, wavelength=0.6, refractive_increment=0.18).extras["table"]
    assert row["dry mass (pg)"] == pytest.approx(slab.sum() * 0.25 * 2 * 0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("word", "options"),
    [
        ("spacing", {"wavelength": 0.5}),
        ("wavelength", {"wavelength": 550, "spacing": 1}),
        ("spacing", {"spacing": (1, 1, 1)}),
        ("seeds", {"seeds": [[70, 3]]}),
        ("seeds", {"seeds": np.ones((5, 5))}),
        ("seeds", {"seeds": [[3, 3]], "method": "kmeans"}),
        ("classes", {"classes": 1}),
        ("min_size", {"min_size": 9, "max_size": 3}),
        ("channel", {"channel": 0}),
        ("depth_axis", {"method": "retina", "depth_axis": "Z"}),
    ],
)
def test_impossible_input_is_refused_by_name(word, options):
    with pytest.raises(ValueError, match=word):
        sr.segment(discs((30, 25)), **options)


@pytest.mark.parametrize("method", ["watershed", "kmeans", "chan-vese", "retina"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 2), (2, 5, 3)])
def test_tiny_and_empty_images(method, shape):
    assert sr.segment(np.random.default_rng(0).random(shape), method=method).data.shape == shape
    assert not sr.segment(np.full(shape, np.nan), method=method).data.any()


def lattice(pitch, radius, count):
    y, x = np.indices((count * pitch,) * 2)
    return np.hypot(y % pitch - pitch / 2, x % pitch - pitch / 2) < radius


@pytest.mark.parametrize("pitch", [24, 14, 12])
def test_crowded_cells_are_not_taken_for_noise(pitch):
    truth = lattice(pitch, 5, 10)
    result = sr.segment(np.random.default_rng(0).poisson(100 + 1000 * ndimage.gaussian_filter(1.0 * truth, 1.5)))
    assert result.data.max() == 100
    assert dice(result.data > 0, truth) > 0.85
    assert result.warnings == ()


@pytest.mark.parametrize("trouble", ["glow", "bead", "noise"])
def test_a_glow_a_bead_or_heavy_noise_leaves_the_cells(trouble):
    truth, rng = lattice(50, 8, 5), np.random.default_rng(0)
    y, x = np.indices(truth.shape)
    added = {
        "glow": 2 * np.exp(-((y - 230) ** 2 + (x - 80) ** 2) / (2 * 70**2)),
        "bead": 200 * (np.hypot(y - 100, x - 100) < 9),
        "noise": rng.normal(0, 0.7, y.shape),
    }[trouble]
    result = sr.segment(ndimage.gaussian_filter(1.0 * truth, 1) + added + rng.normal(0, 0.02, y.shape))
    assert result.recipe["settings"]["diameter"] == pytest.approx(16, rel=0.35)
    assert len(set(result.data[25::50, 25::50].ravel()) - {0}) == 25
    assert result.data.max() == 25 + (trouble == "bead")


def test_buds_are_split_from_their_mothers():
    y, x = np.indices((90, 110))
    cells = [(45, 35, 16), (45, 65, 15), (26, 24, 7.5), (61, 51, 7)]
    domes = np.array([np.sqrt(np.maximum(r**2 - (y - row) ** 2 - (x - column) ** 2, 0)) for row, column, r in cells])
    phase = ndimage.gaussian_filter(domes.max(0) / 10, 0.8) + np.random.default_rng(0).normal(0, 0.01, y.shape)
    labels = sr.segment(phase, spacing=0.2, wavelength=0.55).data
    assert labels.max() == 4
    for index, (row, column, _) in enumerate(cells):
        assert dice(labels == labels[row, column], (domes.argmax(0) == index) & (domes.max(0) > 0)) > 0.8


@pytest.mark.parametrize("nucleolus", [-1, 2])
def test_nucleoli_are_neither_cells_nor_holes(nucleolus):
    nuclei = discs((30, 28), (30, 80), radius=22)
    spots = discs((24, 20), (36, 36), (30, 70), (22, 86), (39, 86), radius=4)
    image = ndimage.gaussian_filter(nuclei + nucleolus * spots, 1) + np.random.default_rng(0).normal(0, 0.03, (60, 110))
    labels = sr.segment(image).data
    assert labels.max() == 2
    assert dice(labels > 0, nuclei > 0) > 0.93


def test_filters_leave_out_cells_and_say_so():
    image = discs((30, 5), (30, 45)) + discs((30, 85), radius=7)
    table = sr.segment(image, spacing=0.5).extras["table"]
    assert sorted(table["cut"]) == [False, False, True]
    for options, left in (({"exclude_border": True}, [45, 85]), ({"min_size": 60}, [5, 45]), ({"max_size": 60}, [85])):
        result = sr.segment(image, spacing=0.5, **options)
        assert [column for column in (5, 45, 85) if result.data[30, column]] == left
        assert result.extras["table"]["label"].tolist() == list(range(1, len(left) + 1))
        assert f"{3 - len(left)} left out" in result.notes[-1]


def test_one_channel_is_outlined_and_all_are_measured():
    nuclei = discs((30, 25), (30, 80))
    result = sr.segment(np.stack([np.indices(nuclei.shape)[1], nuclei]), axes="CYX", channel=1)
    assert result.axes == "YX"
    np.testing.assert_allclose(result.extras["table"]["mean C0"], [25, 80], atol=0.1)


def test_dark_cells_and_fibres_are_warned_of():
    noise = np.random.default_rng(0).normal(0, 0.02, (60, 110))
    assert "invert" in sr.segment(noise - discs((30, 25), (30, 80))).warnings[0]
    y, x = np.indices(noise.shape)
    assert "single cells" in sr.segment(noise + (np.abs(y - 30 - 15 * np.sin(x / 9)) < 4)).warnings[0]


def test_a_thin_bud_that_barely_passes_the_threshold_is_kept():
    phase = ndimage.gaussian_filter(discs((30, 40)) + 0.3 * discs((30, 60), radius=6), 1)
    assert sr.segment(phase + np.random.default_rng(0).normal(0, 0.005, phase.shape), threshold=0.25).data.max() == 2


def unevenly_stained(shape, brightness, haze=0.0):
    """Balls on a lattice, and their labels. Each is as bright as the next of the `brightness`."""
    indices, truth = np.indices(shape), np.zeros(shape, int)
    for label, (row, column) in enumerate(np.ndindex(shape[-2] // 32, shape[-1] // 32), 1):
        centre = np.array([shape[0] / 2, 16 + 32 * row, 16 + 32 * column])[-len(shape) :]
        truth[np.linalg.norm(indices.T - centre, axis=-1).T < 10] = label
    light = np.append(0.0, np.resize(brightness, truth.max()))[truth]
    light = ndimage.gaussian_filter(light, 1.2) + haze * ndimage.gaussian_filter(light, 10)
    return np.random.default_rng(0).poisson(light + 30), truth


@pytest.mark.parametrize(("shape", "haze"), [((160, 160), 0), ((160, 160), 0.3), ((28, 96, 96), 0)])
def test_dim_cells_among_bright_ones_are_found(shape, haze):
    image, truth = unevenly_stained(shape, (1000, 1200, 900, 140), haze)
    result = sr.segment(image)
    assert (result.data.max(), result.warnings) == (truth.max(), ())
    for label in range(1, truth.max() + 1):
        assert dice(truth == label, result.data == np.median(result.data[truth == label])) > 0.85
    np.testing.assert_array_equal(sr.segment(image, **result.recipe["settings"]).data, result.data)
    assert sr.segment(image, dim_cells=False).data.max() < truth.max()


@pytest.mark.parametrize("dimmest", [300, 340, 380])
def test_a_cell_that_barely_passes_the_threshold_is_outlined_at_its_own_edge(dimmest):
    _, truth = unevenly_stained((160, 160), (1,))
    light = np.append(0.0, np.resize((1000, 1200, 900, dimmest), truth.max()))[truth]
    result = sr.segment(np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 2.5) + 30))
    areas = result.extras["table"]["area (px²)"]
    assert len(areas) == truth.max()
    assert areas.min() > 0.9 * np.median(areas)


@pytest.mark.parametrize("overlap", [False, True])
def test_a_crowd_is_warned_of_if_its_cells_overlap(overlap):
    rng, (y, x) = np.random.default_rng(0), np.indices((280, 280))
    pairs = [(row, column + side) for row in range(20, 270, 30) for column in range(22, 240, 52) for side in (0, 19)]
    centres = rng.uniform(15, 265, (len(pairs), 2)) if overlap else pairs
    light = 500 * np.sum([np.hypot(y - row, x - column) < 10 for row, column in centres], 0)
    result = sr.segment(rng.poisson(ndimage.gaussian_filter(light, 1.0) + 30))
    assert (result.data.max() < len(centres)) == overlap
    assert any("cells may be merged or cut in pieces" in warning for warning in result.warnings) == overlap


def disc_labels(radius, pitch, count=4):
    """Labels of discs in rows and columns."""
    y, x = np.indices((count * pitch,) * 2)
    return (y // pitch * count + x // pitch + 1) * (np.hypot(y % pitch - pitch / 2, x % pitch - pitch / 2) < radius)


def assert_outlined(truth, found, spare=0):
    assert truth.max() <= found.max() <= truth.max() + spare
    for label in range(1, truth.max() + 1):
        assert dice(found == np.bincount(found[truth == label]).argmax(), truth == label) > 0.8


@pytest.mark.parametrize("ratio", [15, 30])
def test_cells_that_are_many_times_dimmer_than_their_neighbours_are_found(ratio):
    truth = disc_labels(10, 50)
    light = 100 + 6000 * (truth > 0) / np.where(truth % 2, 1, ratio)
    assert_outlined(truth, sr.segment(np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 1.2))).data)


@pytest.mark.parametrize("ground", ["mosaic", "clouds", "flare"])
def test_uneven_light_that_outshines_the_cells_sets_neither_their_size_nor_their_number(ground):
    rng, truth = np.random.default_rng(1), disc_labels(8, 48, 6)
    y, x = np.indices(truth.shape)
    clouds = ndimage.gaussian_filter(rng.normal(size=y.shape), 25)
    cells = 200 * ndimage.gaussian_filter(1.0 * (truth > 0), 1)
    light = {
        "mosaic": (cells + 600) * (1 - ((y % 96 - 48) ** 2 + (x % 96 - 48) ** 2) / 100**2),
        "clouds": cells + 1000 + 150 * clouds / clouds.std(),
        "flare": cells + 200 + 1500 * np.exp(-((y - 60) ** 2 + (x - 200) ** 2) / 90**2),
    }[ground]
    result = sr.segment(rng.poisson(light), exclude_border=True)  # there, a steep slope is not followed
    assert result.recipe["settings"]["diameter"] == pytest.approx(16, rel=0.25)
    assert_outlined(truth, result.data, spare=2)


def test_nuclei_are_not_given_up_for_the_brighter_spots_in_them():
    rng, truth = np.random.default_rng(2), disc_labels(24, 80)
    spots = 100 * ndimage.gaussian_filter(1.0 * (rng.random(truth.shape) < 0.004) * (truth > 0), 2)
    image = rng.poisson(100 + 200 * (ndimage.gaussian_filter(1.0 * (truth > 0), 3) + spots))
    assert_outlined(truth, sr.segment(image).data)


def test_a_background_width_that_was_entered_decides_what_is_too_wide_for_a_cell():
    image = recorded(150 * discs((30, 20), radius=7) + 150 * discs((30, 75), radius=24))
    narrow, wide = (sr.segment(image, diameter=14, background=width, min_size=0).data for width in (22, 200))
    assert [bool(labels[30, column]) for labels in (narrow, wide) for column in (20, 75)] == [True, False, True, True]


def test_a_lone_speck_is_debris_unless_the_smallest_size_is_entered():
    truth = disc_labels(16, 64, 3)
    y, x = np.indices(truth.shape)
    image = recorded(150 * ((truth > 0) | (np.hypot(y - 64, x - 64) < 4.5)))
    result = sr.segment(image)
    assert_outlined(truth, result.data)
    assert "1 left out as debris" in result.notes
    assert sr.segment(image, min_size=0).data.max() == 10


def test_two_lobes_of_the_usual_size_are_one_nucleus_and_twice_that_size_are_two():
    truth = np.pad(disc_labels(16, 64, 3), ((0, 0), (0, 100)))
    y, x = np.indices(truth.shape)
    lobes, pair = (
        np.hypot(y - row, np.abs(x - 240) - 0.8 * radius) < radius for row, radius in ((50, 11.5), (140, 16))
    )
    found = sr.segment(recorded(150 * ((truth > 0) | lobes | pair))).data
    assert (len(set(found[50, [230, 250]])), len(set(found[140, [225, 255]])), found.max()) == (1, 2, 12)


def test_an_empty_image_has_no_cell_size():
    assert sr.segment(recorded(np.zeros((60, 110)))).recipe["settings"]["diameter"] is None


def test_a_threshold_that_was_entered_keeps_dim_cells_out():
    image, _ = unevenly_stained((160, 160), (1000, 1200, 900, 140))
    assert sr.segment(image, threshold=400).data.max() == 19
    assert sr.segment(image, threshold=400, dim_cells=True).data.max() == 25


def test_haze_and_a_soft_glow_are_no_dim_cells():
    image, truth = unevenly_stained((160, 160), (1000, 1200, 900, 0), haze=1.5)
    y, x = np.indices(image.shape)
    found = sr.segment(image + 150 * np.exp(-((y - 48) ** 2 + (x - 80) ** 2) / (2 * 20**2))).data
    assert found.max() == 19
    assert not found[(truth > 0) & (truth % 4 == 0)].any()


def test_what_is_too_narrow_for_a_cell_is_counted_as_debris():
    light = 150 * discs((30, 20), (30, 55), (30, 90), radius=15) + 200 * discs((5, 38), (55, 72), radius=1.6)
    result = sr.segment(np.random.default_rng(0).poisson(light + 30))
    assert (result.data.max(), result.notes[-1]) == (3, "2 left out as debris")
