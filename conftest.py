"""Keep the tests' compiled kernels apart for each state of the code that kernels share. It runs before any import.

numba's cache watches only a kernel's own file, so it would let tests pass on kernels made from old instructions.
"""

import hashlib
import os
from pathlib import Path

ROOT = Path(__file__).parent
SHARED = sorted((ROOT / "src" / "napari_sparse_recon" / "numerics").glob("*.py"))
STATE = hashlib.sha256(b"".join(path.read_bytes() for path in SHARED)).hexdigest()[:12]
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / "build" / "numba" / STATE))
