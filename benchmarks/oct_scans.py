"""The real B-scans that the OCT benchmarks share."""

import argparse
from pathlib import Path

import numpy as np
import tifffile


def duke_sets(description):
    """From ``--data FOLDER``: for each of Fang et al.'s sets, five nearby scans and the middle one's average."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder that holds oct/duke/NN/{test,average,1,2,3,4}.tif")
    root = parser.parse_args().data
    for test in sorted(root.glob("oct/duke/*/test.tif")) if root else ():
        *scans, average = (tifffile.imread(test.with_stem(name)) for name in ("1", "2", "test", "3", "4", "average"))
        yield np.array(scans, np.float32), average.astype(np.float32)
