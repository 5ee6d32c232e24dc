"""One folder per modality. Its ``method.py`` lists what it offers in ``METHODS``."""

from functools import cache
from importlib import import_module, resources

from ..core.method import Method


@cache
def all_methods() -> dict[str, Method]:
    """Every method, by the name of its public function."""
    folders = sorted(entry.name for entry in resources.files(__name__).iterdir() if (entry / "method.py").is_file())
    return {
        method.name: method for folder in folders for method in import_module(f".{folder}.method", __name__).METHODS
    }


def find_method(name: str) -> Method:
    methods = all_methods()
    if name not in methods:
        raise ValueError(f"There is no function called {name!r}; the functions are {', '.join(methods)}.")
    return methods[name]
