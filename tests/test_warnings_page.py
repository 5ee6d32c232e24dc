"""docs/warnings.md has a row for each warning in the source, and no other.

A row quotes its warning, with … for what varies. A warning is any whole sentence in the source that is not raised.
"""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCE = ROOT / "src" / "napari_sparse_recon"
NOT_WARNINGS = (
    "warnings.",
    "whose own tables are gone",
    "The computer ran out of memory",
    "The connection to the cluster was lost",
    "Every worker that took one piece died",
    "over the memory budget of",
    "The method grouped-elrpsd keeps more",
    "Lower Strength",
)
"""Errors that are raised elsewhere, summaries, and advice that ends another warning."""


def texts_in(node):
    """Its strings, but for docstrings, errors and the help of settings."""
    match node:
        case ast.Raise() | ast.Expr(value=ast.Constant()) | ast.Call(func=ast.Name(id="setting" | "ArrayInput")):
            pass
        case ast.ClassDef(bases=[ast.Name(id=base)]) if base.endswith(("Error", "Exception")):
            pass
        case ast.Constant(value=str(text)):
            yield text
        case ast.JoinedStr(values=parts):
            yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in parts)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from texts_in(child)


FILES = [path for package in ("methods", "engine", "io") for path in (SOURCE / package).rglob("*.py")]
TEXTS = [text for path in FILES if path.name != "settings.py" for text in texts_in(ast.parse(path.read_text("utf-8")))]
ROWS = re.findall(r"^\| (?!The warning \|)(.*?) \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.MULTILINE)
QUOTES = [[part.strip() for part in row.split("…") if part.strip()] for row in ROWS]


def test_each_warning_has_a_row():
    sentences = [text for text in TEXTS if re.match(r"[A-Z…]\S* .*\.(?: [A-Z…].*)?$", text)]
    known = [*NOT_WARNINGS, *(quote[-1] for quote in QUOTES)]
    missing = [sentence for sentence in sentences if not any(part in sentence for part in known)]
    assert not missing, "Add a row to docs/warnings.md or, if it is no warning, a phrase to NOT_WARNINGS."
    assert len(sentences) >= len(QUOTES) > 50


def test_each_row_quotes_a_warning():
    assert not [part for quote in QUOTES for part in quote if not any(part in text for text in TEXTS)]
