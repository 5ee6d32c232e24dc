"""Whole default calls with our own Fourier transform, against the same with SciPy's: ``python -m benchmarks.fft``."""

import warnings
from unittest import mock

import napari_sparse_recon as sr
from napari_sparse_recon.numerics.fourier import Fourier

from .defaults import cases
from .timing import timed


def main():
    warnings.simplefilter("ignore", sr.ReconstructionWarning)
    print("| Call | SciPy's (s) | Ours (s) | Times faster |\n|---|--:|--:|--:|")
    for label, options, make in cases():
        if label not in ("deconvolve plane", "deconvolve widefield"):
            continue
        data = make(1)
        for method in ("hdtv", "richardson-lucy"):
            turns = []
            for _ in range(3):
                with mock.patch.object(Fourier, "has_own_kernels", False):
                    scipys = timed(lambda: sr.deconvolve(data, method=method, **options), 1, warm=not turns)[0]
                turns.append(
                    (scipys, timed(lambda: sr.deconvolve(data, method=method, **options), 1, warm=not turns)[0])
                )
            scipys, ours = map(min, zip(*turns, strict=True))
            print(f"| {'×'.join(map(str, data.shape))}, `{method}` | {scipys:.3g} | {ours:.3g} | {scipys / ours:.2f} |")


if __name__ == "__main__":
    main()
