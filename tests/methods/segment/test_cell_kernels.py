import numpy as np
import pytest
from scipy import ndimage

from napari_sparse_recon.methods.segment.cells.morphology import (
    distance_transform,
    heights_by_label,
    max_by_label,
    upward_curvature,
    watershed_by_ascent,
)

GRIDS = pytest.mark.parametrize(("shape", "spacing"), [((31, 40), (1.0, 0.6)), ((9, 14, 17), (2.0, 0.5, 0.7))])


def field(shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2).astype(np.float32)


@GRIDS
def test_distance_is_scipys(shape, spacing):
    mask = field(shape) > -0.05
    np.testing.assert_allclose(
        distance_transform(mask, spacing), ndimage.distance_transform_edt(mask, spacing), rtol=1e-5
    )


@GRIDS
def test_each_hill_has_one_peak_and_its_own_figures(shape, spacing):
    land = field(shape)
    labels, count = watershed_by_ascent(land, land > 0, spacing)
    reach = ndimage.generate_binary_structure(len(shape), 1)
    reach[(1,) * (len(shape) - 2)] = True
    tops = (land == ndimage.maximum_filter(land, footprint=reach)) & (land > 0)
    assert sorted(labels[tops]) == list(range(1, count + 1))
    np.testing.assert_array_equal(labels > 0, land > 0)
    np.testing.assert_array_equal(max_by_label(labels, count, land)[labels[tops]], land[tops])
    first = land[labels == 1]
    assert heights_by_label(labels, count, land)[1] == pytest.approx(first[first >= first.mean()].mean())


@GRIDS
def test_curvature_of_a_saddle(shape, spacing):
    first, *_, last = (step * index for step, index in zip(spacing, np.indices(shape), strict=True))
    saddle = (first**2 / 2 + 2 * first * last - last**2).astype(np.float32)
    curvature = upward_curvature(saddle, np.ones(shape, bool), spacing)[(slice(1, -1),) * len(shape)]
    np.testing.assert_allclose(curvature, np.linalg.eigvalsh([[1, 2], [2, -2]]).max(), rtol=1e-3)
