import numpy as np
import pytest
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
