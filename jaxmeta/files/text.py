"""The one place where users' text files are decoded."""

import codecs
import os
import re
from pathlib import Path
from typing import NoReturn

from ..base.errors import InputError

MAX_BYTES = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF16 = ("utf-16-le", "utf-16-be")
_SAMPLE_BYTES = 2**16
_ASCII = re.compile(r"[ -~\t\r\n]")
_LINE_OF_BYTES = re.compile(rb"(?=[^\n]*[,;\t ])[ -~\t]{3,}\r?\n")
"""A first line of a table in ASCII, to which UTF-16 may have been appended."""
_JAPANESE = "cp932"
_WESTERN = "cp1252"
_KANA = re.compile("[\u3000-\u30ff\uff01-\uff5e]")
_NARROW_KANA = re.compile("[\uff66-\uff9f]{3}")
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|[ÂÃ][\xa0-\xbf]")
"""A whole word of accented letters is another script; Ã and a symbol are a piece of UTF-8."""


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """A file's text with `\\n` line ends.

    Without `encoding` it is Unicode, with or without a mark, Shift-JIS or Windows-1252.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {path!r}")
    name = os.fspath(path)
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    if len(raw) > MAX_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_BYTES >> 20} MB")
    chosen = encoding or _unicode_encoding(raw)
    if chosen is None and b"\0" in raw:
        _refuse_nul(name, raw.decode("latin-1"))
    chosen = chosen or _code_page(raw, name)
    try:
        text = raw.decode(chosen)
    except (LookupError, TypeError):
        raise InputError(f'encoding must be a name such as "cp932", got {encoding!r}') from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: this is not {chosen} text; name its encoding, or save as UTF-8"
        ) from None
    if "\0" in text:
        _refuse_nul(name, text)
    # Ctrl-Z ends some DOS files.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _refuse_nul(name: str, text: str) -> NoReturn:
    line = text.count("\n", 0, text.index("\0")) + 1
    raise InputError(
        f"{name}, line {line}: there is a NUL character, which no text holds. Either the file is "
        "damaged, as by a crash while it was written, or all or part of it is UTF-16 or binary; "
        'remove the NULs, save it again as UTF-8, or name its encoding, such as "utf-16-le"'
    )


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:_SAMPLE_BYTES] and not _LINE_OF_BYTES.match(raw):
        # UTF-16 has a NUL in every digit, separator and line end, and not just a stray one.
        texts = {own: raw[:_SAMPLE_BYTES].decode(own, "replace") for own in _UTF16}
        counts = {own: len(_ASCII.findall(text)) for own, text in texts.items()}
        likelier = max(counts, key=lambda own: counts[own])
        if counts[likelier] >= max(3, len(texts[likelier]) / 10):
            return likelier
    return None if _decoded(raw, "utf-8") is None else "utf-8"


def _code_page(raw: bytes, name: str) -> str:
    """Guess between Shift-JIS and Windows-1252, or refuse if neither is plausible."""
    japanese = _decoded(raw, _JAPANESE) or ""
    western = _decoded(raw, _WESTERN)
    kanji = [(m, m[0].encode(_JAPANESE)) for m in re.finditer("[\u4e00-\u9fff]", japanese)]
    common = [(m, code) for m, code in kanji if code[0] < 0xA0]  # accented letters lie above
    if (
        _KANA.search(japanese)
        or any(code[1] > 0x7F for _, code in common)
        or (_NARROW_KANA.search(japanese) and len(common) == len(kanji))
    ):
        return _JAPANESE
    in_words = all(re.fullmatch("[A-Za-z0-9]", japanese[m.start() - 1]) for m, _ in common)
    if western is not None and in_words and not _NOT_WESTERN.search(western):
        return _WESTERN
    line = raw.count(b"\n", 0, next(i for i, byte in enumerate(raw) if byte > 0x7F)) + 1
    raise InputError(
        f"{name}, line {line}: this is not UTF-8, and its encoding cannot be told; save it as "
        f'UTF-8, or name the encoding, such as "{_JAPANESE}" or "{_WESTERN}"'
    )


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None
