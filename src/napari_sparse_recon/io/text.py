"""This module decodes bytes as text."""

import chardet

# Only titles and units are not ASCII, and they are too short to tell one code page from another.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def as_text(content: bytes) -> str:
    """Decode what a program, an editor or a spreadsheet saved."""
    return content.decode(chardet.detect(content, include_encodings=_ENCODINGS)["encoding"] or "utf-8", "replace")
