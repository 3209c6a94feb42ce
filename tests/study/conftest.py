import jax
import pytest

from jaxmeta.reporting import page


@pytest.fixture
def without_plots(monkeypatch):
    """Drawing takes far longer than these small studies."""
    monkeypatch.setattr(page, "MOST_PLOTTED_PROBLEMS", 0)


@pytest.fixture
def compiled():
    """A list that grows with each program that JAX compiles or fetches from its cache."""
    programs = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            programs.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield programs
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def write(tmp_path):
    def write_file(text, name="study.toml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write_file
