import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_configuration(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSE_RECON_CONFIG", str(tmp_path / "configuration"))
    monkeypatch.delenv("SPARSE_RECON_MEMORY", raising=False)
    monkeypatch.delenv("SPARSE_RECON_DEVICE", raising=False)
