import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def test_the_kernels_are_right_at_the_other_vector_width_too(tmp_path):
    """LLVM fits either width to any processor. numba's cache does not tell them apart, so this has its own."""
    tests = [str(FOLDER / f"test_{name}.py") for name in ("fourier", "separable", "priors")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "tests.numerics.other_width", "-p", "no:cacheprovider"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ended = subprocess.run([*command, *tests], cwd=FOLDER.parents[1], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
