"""The caches must never stand between a user and a result."""

from concurrent.futures import ThreadPoolExecutor

from lorentz_gym import load_system
from lorentz_gym.theory_baselines.search import store
from support import python

KERNEL = """
from lorentz_gym.runtime.compiler import compile_source
source = "from lorentz_gym.runtime.compiler import entry_point\\n"
source += "@entry_point('f8(f8)')\\ndef f(x): return 2*x"
kernel = compile_source(source).f
print(kernel(21.0), "loaded" if kernel.stats.cache_hits else "compiled")
"""


def test_processes_compiling_at_once_leave_a_cache_that_survives_damage(tmp_path):
    def run(_=None):
        return python("-c", KERNEL, LORENTZ_GYM_CACHE=tmp_path).split()

    with ThreadPoolExecutor(3) as pool:
        assert [words[0] for words in pool.map(run, range(3))] == ["42.0"] * 3
    assert run() == ["42.0", "loaded"]
    (compiled,) = tmp_path.rglob("*.nbc")
    compiled.write_bytes(compiled.read_bytes()[:300] + b"damage" + compiled.read_bytes()[306:])
    assert run() == ["42.0", "compiled"]
    assert run() == ["42.0", "loaded"]


def test_a_home_that_cannot_be_made_is_no_obstacle(tmp_path):
    (tmp_path / "file").touch()
    unset = {"LORENTZ_GYM_CACHE": None, "XDG_CACHE_HOME": None}
    assert python("-c", KERNEL, HOME=tmp_path / "file" / "home", **unset).startswith("42.0")


def test_theory_is_cached_by_system_and_solver_version(tmp_path, monkeypatch):
    monkeypatch.setenv("LORENTZ_GYM_CACHE", str(tmp_path))
    ring = load_system("Ring")

    def cached(system, number):
        return store.cached(system, "kind", lambda: {"n": number})["n"]

    assert [cached(ring, 1), cached(ring, 2), cached(ring.with_parameters(kT=2), 3)] == [1, 1, 3]
    for path in tmp_path.rglob("*.json"):
        path.write_text(path.read_text().replace('"n": 1', '"n": 7'))
    assert cached(ring, 4) == 4
    monkeypatch.setattr(store, "SOLVER_VERSION", store.SOLVER_VERSION + 1)
    assert cached(ring, 5) == 5
