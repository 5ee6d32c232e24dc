import ast
from collections import Counter
from pathlib import Path

SOURCE = Path(__file__).parent.parent / "src" / "napari_sparse_recon"


def test_no_two_classes_share_a_name():
    modules = (ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py"))
    counts = Counter(node.name for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []
