"""Each convex solver reaches the objective that quasi-Newton steps find on dense matrices."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from tests.numerics import reference_solver as reference

SHAPE, WEIGHT = (9, 10), 0.6
PSF = np.array([[0, 1, 0], [2, 8, 1], [1, 3, 0]]) / 16
BLUR = reference.matrix_of(lambda x: ndimage.convolve(x, PSF, mode="wrap"), SHAPE)
SCENE = np.pad(np.full((4, 5), 12.0), ((2, 3), (3, 2)))
IMAGE = BLUR @ SCENE.ravel() + np.random.default_rng(0).normal(size=SCENE.size)
FIRST, (YY, XY, XX) = reference.differences(SHAPE), reference.second_differences(SHAPE)
TURNS = [(np.sin(angle), np.cos(angle)) for angle in np.arange(16) * np.pi / 8]
DY, DX = FIRST
THIRD = [DY @ YY, YY @ DX, DY @ XX, DX @ XX]

PRIORS = {
    "tv": ({"method": "tv"}, [(1, FIRST)]),
    "huber": ({"method": "huber", "corner": 1.5}, [(1, FIRST)]),
    "multiplicative": ({"method": "huber", "form": "multiplicative", "corner": 1.5}, [(1, FIRST)]),
    "hessian": ({"operator": "hessian", "corner": 0.1}, [(1, [YY, 2**0.5 * XY, XX])]),
    "laplacian": ({"operator": "laplacian", "corner": 0.1}, [(1, [YY + XX])]),
    "degree 1": ({"degree": 1, "corner": 0.1}, [(1 / 16, [s * DY + c * DX]) for s, c in TURNS]),
    "degree 2": ({"corner": 0.1}, [(1 / 16, [s * s * YY + 2 * s * c * XY + c * c * XX]) for s, c in TURNS]),
    "degree 3": (
        {"degree": 3, "corner": 0.1},
        [(1 / 16, [np.tensordot([s**3, 3 * s * s * c, 3 * s * c * c, c**3], THIRD, 1)]) for s, c in TURNS],
    ),
}


def solve(image, **options):
    fixed = {"noise": "gaussian", "noise_level": 1, "nonnegative": False, "offset": 0, "adaptive": False}
    fixed |= {"weight": WEIGHT, "boundary": "periodic", "clean_psf": False, "tol": 0, "max_iter": 200}
    return sr.deconvolve(image.reshape(SHAPE), PSF, **fixed | options).data


def prior(name):
    options, groups = PRIORS[name]
    return reference.huber_sum([(WEIGHT * share, matrices) for share, matrices in groups], options.get("corner", 1e-3))


@pytest.mark.parametrize("name", PRIORS)
def test_priors(name):
    objective, least = reference.minimize([reference.least_squares(BLUR, IMAGE), prior(name)], IMAGE)
    assert objective(solve(IMAGE, max_iter=700 if "degree" in name else 200, **PRIORS[name][0])) == pytest.approx(
        least, rel=5e-4
    )


@pytest.mark.parametrize("name", ["tv", "multiplicative"])
def test_missing_pixels_and_a_floor(name):
    seen = np.arange(IMAGE.size) % 7 != 0
    objective, least = reference.minimize([reference.least_squares(BLUR[seen], IMAGE[seen]), prior(name)], IMAGE, 1)
    found = solve(np.where(seen, IMAGE, np.nan), nonnegative=True, offset=1, **PRIORS[name][0])
    assert found.min() == 1
    assert objective(found) == pytest.approx(least, rel=1e-3)


def test_photon_noise():
    counts = np.random.default_rng(0).poisson(BLUR @ (SCENE.ravel() + 2)).astype(float)

    def deviance(x):
        light = BLUR @ x
        value = np.sum(light - counts + counts * np.log(np.maximum(counts, 1) / light))
        return counts.mean() * value, counts.mean() * BLUR.T @ (1 - counts / light)

    objective, least = reference.minimize([deviance, prior("tv")], counts + 1, 1e-6)
    found = solve(counts, method="tv", noise="poisson", nonnegative=True, max_iter=400)
    assert objective(found) == pytest.approx(least, rel=1e-3)


def test_tikhonov_solves_its_normal_equations():
    expected = np.linalg.solve(BLUR.T @ BLUR + WEIGHT * (DY.T @ DY + DX.T @ DX), BLUR.T @ IMAGE)
    np.testing.assert_allclose(solve(IMAGE, method="tikhonov", max_iter=1).ravel(), expected, atol=1e-3)


def test_student_t_ends_at_a_stationary_point():
    x = solve(IMAGE, method="student-t", corner=2, max_iter=400).ravel().astype(float)
    stiffness = 2 * WEIGHT * 2 / (4 + (DY @ x) ** 2 + (DX @ x) ** 2)
    slope = BLUR.T @ (BLUR @ x - IMAGE) + sum(d.T @ (stiffness * (d @ x)) for d in FIRST)
    assert np.abs(slope).max() < 1e-3


def test_the_two_huber_forms_agree_with_open_edges():
    options = {"method": "huber", "boundary": "open", "corner": 1.5, "max_iter": 150}
    np.testing.assert_allclose(solve(IMAGE, **options), solve(IMAGE, form="multiplicative", **options), atol=0.02)


def test_the_reported_objective_is_the_one_minimised():
    values = []
    found = solve(IMAGE, corner=0.1, max_iter=9, callback=lambda iterate: values.append(iterate.objective()))
    x = found.ravel().astype(float)
    assert values[-1] == pytest.approx(reference.least_squares(BLUR, IMAGE)(x)[0] + prior("degree 2")(x)[0], rel=1e-4)


def test_saturated_pixels_only_bound_the_blurred_scene_from_below():
    ceiling, image = 9.0, np.minimum(IMAGE, 9)
    least_light = np.where(image < ceiling, image, ceiling + np.sqrt(2 / np.pi))

    def fit(x):
        residual = BLUR @ x - least_light
        residual[(image == ceiling) & (residual > 0)] = 0
        return residual @ residual / 2, BLUR.T @ residual

    objective, least = reference.minimize([fit, prior("tv")], image)
    assert objective(solve(image, method="tv", saturation=ceiling, max_iter=400)) == pytest.approx(least, rel=1e-3)
