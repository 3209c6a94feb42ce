"""Keeping compiled programs on disk between commands."""

import contextlib
import glob
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


@contextlib.contextmanager
def keeping_compiled_programs() -> Iterator[None]:
    """Turn JAX's cache on, and let it replace an entry that a kill or a full disk has damaged."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxmeta"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    folder, show = Path(jax.config.values["jax_compilation_cache_dir"]), warnings.showwarning

    def mend_or_show(message: Any, *where: Any, **more: Any) -> None:
        if not (damaged := _UNREADABLE.match(str(message))):
            return show(message, *where, **more)
        # JAX never overwrites an entry, and names only the program's function, not the file.
        for entry in folder.glob(f"{glob.escape(damaged[1])}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE.pattern)
        warnings.showwarning = mend_or_show
        yield
