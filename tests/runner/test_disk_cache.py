import json
import os
import subprocess

import jax
import jax.numpy as jnp
import pytest
from jax.experimental.compilation_cache import compilation_cache
from rounding import assert_close
from runner.examples import DE, assert_same_bits, python

import jaxmeta as jm
from jaxmeta.runner import capacity
from jaxmeta.runner.engines import disk_cache

BOX = jm.Real(-2, 2, 2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache is on, JAX's own is off, and nothing is remembered in memory."""
    before = jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr(capacity, "remembered", lambda key, make: make())
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def test_a_new_process_compiles_nothing_and_gets_the_same_answer(folder):
    code = """
import json, jaxmeta as jm
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
settings = dict(jax.config.values)
result = jm.run(jm.suites.rosenbrock(3), jm.CMAES(doublings=0), evaluations=300)
assert dict(jax.config.values).items() >= settings.items() and "optax" not in sys.modules
print(json.dumps([sum("backend_compile" in name for name in events), result.x.tolist()]))
"""
    first, second = (
        json.loads(python(code, stdout=subprocess.PIPE).communicate()[0]) for _ in "ab"
    )
    assert first[0] >= 2 and second == [0, first[1]]


def test_an_entry_is_used_only_whole_and_for_the_same_function(folder):
    def run(power, wrap=lambda function: function):
        return jm.run(jm.Problem(wrap(lambda x: (x**power).sum()), BOX), DE, generations=5)

    first, (entry,) = run(2), folder.iterdir()
    whole, written = entry.read_bytes(), entry.stat().st_ino
    assert_same_bits(run(2), first)
    assert entry.stat().st_ino == written
    entry.write_bytes(whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:])
    assert_same_bits(run(2), first)
    assert entry.stat().st_ino != written
    assert_close((other := run(4)).f, (other.x**4).sum())
    assert_same_bits(run(2, jm.external), run(2, jm.external))
    assert len(list(folder.iterdir())) == 3


def test_the_folder_is_bounded_and_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 2500)
    (folder / "notes.txt").write_bytes(bytes(9000))
    for name in "abac":
        assert disk_cache.kept(lambda name=name: name, lambda name=name: name * 1000) == name * 1000
        for path in folder.iterdir():
            os.utime(path, ns=(0, path.stat().st_mtime_ns - 10**9))
    assert len(list(folder.iterdir())) == 3
    assert [disk_cache.kept(lambda name=name: name, lambda: "")[:1] for name in "ac"] == ["a", "c"]
    assert (
        disk_cache.kept(lambda: jnp.sum, lambda: 1) + disk_cache.kept(lambda: jnp.sum, lambda: 2)
        == 3
    )
    monkeypatch.setenv("JAXMETA_CACHE", "off")
    assert disk_cache.kept(lambda: "a", lambda: "new") == "new"
    monkeypatch.setenv("JAXMETA_CACHE", str(folder / "notes.txt" / "no folder"))
    assert disk_cache.kept(lambda: "a", lambda: "new") == "new"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_nothing_is_loaded_that_another_user_could_have_written_or_swapped(folder):
    def kept(key, made):
        return disk_cache.kept(lambda: key, lambda: made)

    before = os.umask(0)
    try:
        kept("a", "first")
    finally:
        os.umask(before)
    (entry,) = folder.iterdir()
    assert entry.stat().st_mode & 0o777 == 0o600 and kept("a", "unused") == "first"
    entry.chmod(0o620)
    assert kept("a", "second") == "second"
    folder.chmod(0o770)
    assert kept("a", "third") == "third"
    folder.chmod(0o755)
    assert kept("a", "unused") == "second"
    kept("b", "other")
    next(path for path in folder.iterdir() if path != entry).replace(entry)
    assert kept("a", "fourth") == "fourth"


def test_the_processor_is_known_by_its_model_and_flags_but_not_its_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_CPUINFO", tmp_path / "cpuinfo")

    def key(model=85, clock=2000, flags="avx2"):
        text = f"processor\t: 0\nmodel\t: {model}\ncpu MHz\t: {clock}\nflags\t: {flags}\n\n"
        (tmp_path / "cpuinfo").write_text(text)
        return disk_cache.stable_text(disk_cache._processor())

    assert key() == key(clock=3000)
    assert len({key(), key(model=143), key(flags="avx2 amx_tile")}) == 3


def test_programs_are_keyed_by_the_source_of_the_whole_package():
    assert disk_cache._PACKAGE.samefile(jm.__path__[0])
