from itertools import islice

import numpy as np
from scipy import optimize

from napari_sparse_recon.numerics.lbfgs import lbfgs


def test_it_descends_to_the_minimum_of_rosenbrock_and_stays():
    iterates = list(islice(lbfgs(lambda x: (optimize.rosen(x), optimize.rosen_der(x)), np.zeros(6)), 300))
    assert np.all(np.diff([value for _, value in iterates]) <= 0)
    np.testing.assert_allclose(iterates[-1][0], 1, atol=1e-5)
