from typing import get_args

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.methods.flow.quantities import trace_streamlines
from napari_sparse_recon.methods.flow.settings import FlowMethod
from napari_sparse_recon.samples.flow import piv_vortices
from tests.methods.flow.fields import error, noisy, vortex

every_method = pytest.mark.parametrize("method", get_args(FlowMethod))


@every_method
def test_nothing_outside_the_mask_is_read_and_holes_are_no_walls(method):
    truth, inside = vortex((26, 30)), np.hypot(*(np.indices((26, 30)) - 14)) < 12
    data = noisy(truth, 0.01)
    data[:, 9:11, 12:14] = np.nan
    first, second = (sr.denoise_flow(np.where(inside, data, wall), mask=inside, method=method) for wall in (0, 1e6))
    np.testing.assert_array_equal(first.data, second.data)
    assert not first.data[:, ~inside].any()
    assert np.abs(first.data - truth)[:, 9:11, 12:14].max() < 0.15
    assert first.extras["replaced"][9:11, 12:14].all()


@pytest.mark.parametrize("method", ["incompressible", "tvn"])
def test_opposite_streams_do_not_mix_across_a_thin_wall(method):
    data, inside = np.zeros((2, 21, 20)), np.ones((21, 20), bool)
    data[1, :10], data[1, 11:], inside[10] = 1, -1, False
    np.testing.assert_allclose(
        sr.denoise_flow(data, mask=inside, method=method, weight=2, tol=1e-6).data, data, atol=0.01
    )


@every_method
@pytest.mark.parametrize(
    "shape", [(2, 1, 1), (2, 1, 9), (2, 2, 2), (3, 7, 5), (3, 1, 6, 5), (3, 2, 4, 5), (3, 5, 4, 1)]
)
def test_odd_shapes_and_uniform_flow(method, shape):
    axes = "C" + "ZYX"[1 - len(shape) :]
    result = sr.denoise_flow(noisy(np.ones(shape), 0.1), method=method, axes=axes, divergence=True, vorticity=True)
    assert np.abs(result.data - 1).max() < 0.5
    np.testing.assert_allclose(sr.denoise_flow(np.full(shape, 3.0), method=method, axes=axes).data, 3)


def test_outliers_go_and_a_vortex_stays_even_where_half_its_vectors_are_wrong():
    rng, truth = np.random.default_rng(0), vortex((60, 60))
    data, core = noisy(truth, 0.02), np.hypot(*(np.indices((60, 60)) - 29.5)) < 8
    spurious = rng.random(core.shape) < np.where(core, 0.5, 0.02)
    data[:, spurious] = rng.uniform(-1.5, 1.5, (2, spurious.sum()))
    result = sr.denoise_flow(data)
    assert result.extras["replaced"][spurious].mean() > 0.9
    assert result.extras["replaced"][~spurious & ~core].mean() < 0.01
    assert error(result.data, truth, core) < 0.03
    assert error(sr.denoise_flow(data, outliers="keep").data, truth, core) > 0.1


def test_the_piv_sample():
    sample = piv_vortices()
    assert error(sr.denoise_flow(sample.image.data, **sample.options).data, sample.truth) < 0.013


def test_a_jet_that_is_mostly_wrapped_is_unwrapped_inside_a_mask_from_the_magnitude():
    radius = np.hypot(*(np.indices((16, 24, 24))[1:] - 11.5))
    truth = np.zeros((3, 16, 24, 24))
    truth[0] = 2.6 * np.maximum(1 - (radius / 10) ** 2, 0)
    data = np.where(radius < 10, (noisy(truth, 0.05) + 1) % 2 - 1, np.random.default_rng(1).uniform(-1, 1, truth.shape))
    result = sr.denoise_flow(data, venc=1, magnitude=noisy(10.0 + 50 * (radius < 10), 4))
    assert np.mean(result.extras["mask"] == (radius < 10)) > 0.99
    assert error(result.data, truth, radius < 9.5) < 0.04


@pytest.mark.parametrize(
    ("shape", "scramble", "components"),
    [
        ((40, 40), lambda f: f[::-1], "x y"),
        ((40, 40), lambda f: np.stack([f[1], -f[0]]), "x -y"),
        ((24, 24, 24), lambda f: np.stack([f[2], -f[0], f[1]]), "x -z y"),
    ],
)
def test_wrong_components_are_pointed_out_and_stated_ones_are_honoured(shape, scramble, components, recwarn):
    eddy = vortex(shape)
    field = eddy + (np.swapaxes(eddy, 1, 3)[::-1] if len(shape) == 3 else np.roll(eddy, 9, 2))
    if len(shape) == 2:
        field = field + np.stack([-1, 1])[:, None, None] * np.indices(shape) / 10
    data = noisy(field, 0.03)
    expected = sr.denoise_flow(data, vorticity=True)
    stated = sr.denoise_flow(scramble(data), components=components, vorticity=True)
    assert not recwarn
    np.testing.assert_allclose(stated.data, scramble(expected.data), atol=1e-5)
    np.testing.assert_allclose(stated.extras["vorticity"], expected.extras["vorticity"], atol=1e-5)
    with pytest.warns(UserWarning, match="Check the components") as caught:
        sr.denoise_flow(scramble(data), max_iter=1)
    advice = str(caught[0].message).split("'")[1]
    np.testing.assert_allclose(sr.denoise_flow(scramble(data), components=advice).data, stated.data, atol=0.03)


@pytest.mark.filterwarnings("ignore:check the components")
def test_derivatives_are_per_unit_of_spacing():
    y, x = np.indices((12, 14)) * np.array([2, 0.5])[:, None, None]
    options = {"spacing": (2, 0.5), "divergence": True, "vorticity": True, "divergence_weight": 0, "tol": 1e-7}
    extras = sr.denoise_flow(np.stack([y - 3 * x, 3 * y + x]), **options).extras
    np.testing.assert_allclose(extras["divergence"], 2, atol=0.01)
    np.testing.assert_allclose(extras["vorticity"], 6, atol=0.01)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((9, 8, 2), "YXC"),
        ((5, 2, 9, 8), "TCYX"),
        ((2, 5, 9, 8), "CTYX"),
        ((4, 3, 5, 9, 8), "TCZYX"),
        ((6, 9, 8, 3), "ZYXC"),
    ],
)
def test_the_component_axis_is_found(shape, axes):
    assert sr.denoise_flow(np.ones(shape), method="leray").axes == axes


@pytest.mark.parametrize(
    ("word", "options"),
    [
        ("component", {"field": np.ones((5, 8, 8))}),
        ("component", {"field": np.ones((8, 8))}),
        ("components", {"components": "x x"}),
        ("components", {"components": "x y z"}),
        ("mask", {"mask": np.ones((4, 4))}),
        ("mask", {"mask": np.zeros((8, 9))}),
        ("spacing", {"spacing": (1, 1, 1)}),
        ("spacing", {"spacing": (1, 0)}),
        ("venc", {"venc": 0.01}),
        ("along_time", {"along_time": True}),
        ("time_weight", {"time_weight": 1}),
    ],
)
def test_impossible_input_is_refused_by_name(word, options):
    with pytest.raises(ValueError, match=word):
        sr.denoise_flow(**{"field": np.ones((2, 8, 9))} | options)


def test_streamlines_of_a_rotation_are_circles_on_an_anisotropic_grid():
    y, x = (np.indices((21, 41)) - np.array([10, 20])[:, None, None]) * np.array([2, 1])[:, None, None]
    circle, outside = trace_streamlines(np.stack([x, -y]).astype(float), (2, 1), np.array([[10, 32], [-5, 0]]))
    offsets = (circle - [10, 20]) * [2, 1] @ [1j, 1]
    np.testing.assert_allclose(np.abs(offsets), 12, atol=1e-3)
    assert (np.angle(offsets[1:] / offsets[:-1]) > 0).all()
    assert len(circle) > 150
    assert len(outside) == 1
