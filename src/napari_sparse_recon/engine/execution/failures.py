"""Why work failed, in words."""

import logging

from .solve import DivergedError


def explain(error: Exception) -> str:
    """An error as the user reads it. One that we did not foresee is also logged with its traceback."""
    if isinstance(error, ValueError | OSError | DivergedError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory: crop the input or close other programs."
    logging.getLogger("napari_sparse_recon").error("Unexpected failure", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}"
