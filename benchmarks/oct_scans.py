"""The real B-scans that the OCT benchmarks share, and the counts of what a result has drawn or broken in them."""

import argparse
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods import find_method


def duke_sets(description):
    """From ``--data FOLDER``: for each of Fang et al.'s sets, five nearby scans and the middle one's average."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder that holds oct/duke/NN/{test,average,1,2,3,4}.tif")
    root = parser.parse_args().data
    for test in sorted(root.glob("oct/duke/*/test.tif")) if root else ():
        *scans, average = (tifffile.imread(test.with_stem(name)) for name in ("1", "2", "test", "3", "4", "average"))
        yield np.array(scans, np.float32), average.astype(np.float32)


def middle_result(function, scans, **options):
    """Return the result for the middle one of five scans, without solving the others."""
    job = Job.create(find_method(function), scans, options, "TYX")
    region = {"T": range(2, 3), "Y": range(scans.shape[1]), "X": range(scans.shape[2])}
    return Run(job, region=region).execute().data[0]


def invented_marks(result, reference, sigmas=(1.2, 6), height=10):
    """Count the places that stand out from their sides by `height` grey levels, and by as much more than the reference.

    A place is a Gaussian with the first of the `sigmas`, and its sides reach as far as the second.
    """

    def standing_out(image):
        return ndimage.gaussian_filter(image, sigmas[0]) - ndimage.gaussian_filter(image, sigmas)

    own = standing_out(result)
    excess = own - standing_out(reference)
    marked = (own * excess > 0) & (np.minimum(abs(own), abs(excess)) > height)
    return ndimage.label(ndimage.binary_dilation(marked, iterations=2))[1]


def broken_bands(result, reference):
    """Count the gaps of 20 columns or more in the reference's thin bright bands.

    A band is a crest that runs for 60 columns. In a gap, the result has under a third of its height within a row of it.
    """

    def height(image):
        soft = ndimage.gaussian_filter(image, (1, 4))
        return soft - (np.roll(soft, 3, axis=0) + np.roll(soft, -3, axis=0)) / 2

    def long_runs(mask, columns):
        labels, _ = ndimage.label(mask, np.ones((3, 3)))
        boxes = enumerate(ndimage.find_objects(labels), 1)
        long = [label for label, (_, span) in boxes if span.stop - span.start >= columns]
        return np.isin(labels, long), len(long)

    expected = height(reference)
    crests = (expected == ndimage.maximum_filter1d(expected, 5, axis=0)) & (expected > 3.5)
    crests[:5] = crests[-5:] = False
    bands, _ = long_runs(crests, 60)
    return long_runs(bands & (ndimage.maximum_filter1d(height(result), 3, axis=0) < expected / 3), 20)[1]
