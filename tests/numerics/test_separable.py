from functools import reduce

import numpy as np
import pytest
from scipy import ndimage

from napari_sparse_recon.numerics.separable import Separable


@pytest.mark.parametrize(
    ("shape", "sides"), [((150, 470), (5, 9)), ((9, 80, 90), (3, 7, 13)), ((2, 3, 48), (7, 1, 11))]
)
def test_it_is_a_periodic_convolution_and_its_adjoint(shape, sides):
    rng = np.random.default_rng(0)
    image, taps = rng.random(shape, np.float32), reduce(np.multiply.outer, map(rng.random, sides))
    for adjoint, plain in ((False, ndimage.convolve), (True, ndimage.correlate)):
        found = Separable.of(taps, shape[-1])(image[None], adjoint=adjoint)[0]
        np.testing.assert_allclose(found, plain(image, taps, mode="grid-wrap"), rtol=1e-5)


def test_a_box_is_blurred_as_in_the_whole():
    rng = np.random.default_rng(0)
    image, taps = rng.random((12, 100, 60), np.float32), reduce(np.multiply.outer, map(rng.random, (5, 7, 3)))
    box, blur, inside = np.s_[1:9, 6:97, 4:55], Separable.of(taps, 60), np.zeros(image.shape)
    np.testing.assert_allclose(blur(image, box=box)[box], ndimage.convolve(image, taps, mode="wrap")[box], rtol=1e-5)
    inside[box] = 1
    found = reduce(np.multiply.outer, blur.adjoint_of_box(box, image.shape))
    np.testing.assert_allclose(found, ndimage.correlate(inside, taps, mode="wrap"), rtol=1e-5)


def test_a_disc_is_not_separable():
    assert Separable.of(1.0 * (np.hypot(*np.ogrid[-3:4, -3:4]) < 3.2), 100) is None


def test_a_narrow_image_is_left_to_the_transform():
    assert Separable.of(np.ones((3, 3)), 47) is None
