import ast
from collections import Counter
from pathlib import Path

import pytest

from napari_sparse_recon.core.method import Method
from napari_sparse_recon.methods import all_methods

SOURCE = Path(__file__).parent.parent / "src" / "napari_sparse_recon"


def test_no_two_classes_share_a_name():
    modules = (ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py"))
    counts = Counter(node.name for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("name", all_methods())
def test_a_method_defines_nothing_public_but_hooks(name):
    """The engine would never call a misnamed hook, and would use the default in silence."""
    defined = {key for key, value in vars(type(all_methods()[name])).items() if callable(value) and key[0] != "_"}
    assert defined <= {*dir(Method), *Method.__annotations__}
