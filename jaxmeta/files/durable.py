"""Writing a file so that a crash leaves either the old one or the new one."""

import contextlib
import errno
import glob
import hashlib
import os
import re
import secrets
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..base.errors import InputError

PathLike = str | os.PathLike[str]
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1, 1)


@contextlib.contextmanager
def atomic(path: PathLike, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` once it is complete and synced."""
    target = Path(path)
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.partial")
    held = False
    try:
        _make_folder(target.parent)
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if held := not _replaced(draft, target):
            raise OSError(
                errno.EACCES, f"it is in use or protected; its new contents are in {draft}"
            )
        sync_folder(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror}", str(target)) from error
    finally:
        if not held:
            with contextlib.suppress(OSError):
                draft.unlink()


def sync_folder(path: PathLike) -> None:
    """Make the name of a new file outlast a loss of power, where the system allows that."""
    with contextlib.suppress(OSError):
        folder = os.open(Path(path).parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _make_folder(folder: Path) -> None:
    missing = [own for own in (folder, *folder.parents) if not own.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for own in missing:
        sync_folder(own)


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Wait to be the sole writer of `path`. The system frees the lock if its holder is killed."""
    from filelock import FileLock

    with FileLock(f"{os.path.realpath(path)}.lock", mode=0o666):
        remove_drafts(path)
        yield


def _replaced(draft: Path, target: Path) -> bool:
    """Rename with retries: Windows refuses while, say, a virus scanner has a file open."""
    for pause in (*_PAUSES, 0):
        with contextlib.suppress(PermissionError):
            draft.replace(target)
            return True
        time.sleep(pause)
    return False


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def file_stem(*labels: str) -> str:
    """A name that is safe on any file system, and distinct for distinct labels."""
    words = "--".join(re.sub(r"[\W_]+", "-", label).strip("-")[:24] for label in labels)
    return f"{words.strip('-') or 'cell'}-{hashlib.sha256(ascii(labels).encode()).hexdigest()[:8]}"


def _draft_prefix(target: Path) -> str:
    # Short enough for a file name in any script, and distinct for names that begin alike.
    return f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}."


def remove_drafts(path: PathLike) -> None:
    """Delete what killed writers of `path` left behind. Only its sole writer may call this."""
    target = Path(path)
    for draft in target.parent.glob(f"{glob.escape(_draft_prefix(target))}*.partial"):
        with contextlib.suppress(OSError):
            draft.unlink()


def require_writable(path: PathLike) -> None:
    """Raise now the error that writing to `path` would raise after a long run."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder; name a file")
    _make_folder(target.parent)
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {target}: its folder is not writable")
