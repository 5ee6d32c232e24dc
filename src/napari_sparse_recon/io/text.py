"""Bytes as text."""

import math

from charset_normalizer import from_bytes

_NARROW = ["utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def as_text(content: bytes, *, may_be_wide: bool = True) -> str:
    """Decode what a program or a spreadsheet saved. A field of a binary header is never in a wide encoding."""
    # Tables of numbers are no prose, so no reading is rejected for looking unlike any.
    return str(from_bytes(content, cp_isolation=_NARROW + _WIDE * may_be_wide, threshold=math.inf).best())
