import pytest

from lorentz_gym.theory_baselines.search import store


@pytest.fixture
def unaided(monkeypatch, tmp_path):
    """Nothing ships. What ships is part of the cache's key, so only other such tests share it."""
    monkeypatch.setattr(store, "KNOWN_FOLDER", tmp_path / "nothing")
