import pytest

from napari_sparse_recon.methods import all_methods
from tests.toy import Toy


@pytest.fixture
def toy_recipe(monkeypatch):
    """Makes recipes for the toy method, which can be found by name meanwhile."""
    monkeypatch.setitem(all_methods(), "toy", Toy())
    return lambda **settings: {
        "format": "napari-sparse-recon recipe",
        "version": 1,
        "function": "toy",
        "settings": settings,
    }
