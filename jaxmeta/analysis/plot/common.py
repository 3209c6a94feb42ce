"""What all plots share: finding the results, and keeping labels as text."""

import contextlib
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation
from rich.cells import cell_len

from ...base.errors import InputError
from ...results.result import Result
from ...results.tables import distinct_labels
from ..wrapping import lines_of

_JAPANESE_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans JP", "Hiragino Sans", "Yu Gothic", "Meiryo"),
    *("IPAexGothic", "IPAGothic", "TakaoGothic"),
)
_JAPANESE_FONT_FILE = re.compile(r"NotoSans(CJK|JP).*Regular|ipa(ex)?g|TakaoG", re.IGNORECASE)
_FIRST_CJK = 0x2E80
_LINE_STYLES = ("-", "--", "-.", ":")


def labelled(results: Any, problem: str | None) -> dict[str, Result]:
    """The results to draw, by their labels."""
    if hasattr(results, "on_problem"):
        return results.on_problem(problem)
    if isinstance(results, Mapping):
        found = {str(label): result for label, result in results.items()}
    else:
        listed = list(results) if isinstance(results, list | tuple) else [results]
        names = [getattr(result, "algorithm", "") for result in listed]
        found = dict(zip(distinct_labels(names), listed, strict=True))
    if not found or not all(isinstance(result, Result) for result in found.values()):
        raise InputError(f"expected a Result, a list or dict of them, or a Comparison: {results!r}")
    return found


def of_one_objective(results: Any, problem: str | None) -> dict[str, Result]:
    """`labelled`, for a plot that cannot show fronts."""
    found = labelled(results, problem)
    if any(result.objectives > 1 for result in found.values()):
        raise InputError("this plot needs one objective; use plot.front or plot.attainment")
    return found


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Any:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(figsize=(6, 4), layout="constrained").add_subplot(projection=projection)


def style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that curves differ in print too."""
    return {"color": f"C{index % 10}", "linestyle": _LINE_STYLES[index % len(_LINE_STYLES)]}


@functools.cache
def _japanese_fonts() -> list[str]:
    # Matplotlib's own list misses fonts installed since it first ran.
    listed = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - listed):
        if _JAPANESE_FONT_FILE.search(path):
            with contextlib.suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [name for name in _JAPANESE_FONTS if name in installed]


def has_japanese(text: str) -> bool:
    """Whether matplotlib's own font will not do."""
    return any(ord(character) >= _FIRST_CJK for character in text)


def as_text(*artists: Any) -> None:
    """Draw these labels as typed: no TeX between dollar signs, and Japanese if a font has it."""
    for artist in artists:
        artist.set(parse_math=False, usetex=False)
        if has_japanese(artist.get_text()):
            artist.set_fontfamily([*rcParams["font.family"], *_japanese_fonts()])


def wrapped(label: str, width: int = 22) -> str:
    """A label in up to three lines."""
    return "\n".join(lines_of(label, width, max_lines=3, placeholder=" …"))


def finish(
    ax: Any,
    title: str,
    x: str,
    y: str,
    handles: Mapping[str, Any] | None = None,
    *,
    filled: bool = False,
) -> Any:
    """Label the axes, and add a legend: below them if it is large or they are `filled`."""
    as_text(ax.set_title(wrapped(title, 44)), ax.set_xlabel(x), ax.set_ylabel(y))
    ax.grid(alpha=0.25)
    if handles:
        labels = [wrapped(label, 60) for label in handles]
        widest = max(map(cell_len, handles))
        place: dict[str, Any] = {"loc": "best"}
        if filled or len(handles) > 4 or widest > 20:
            tick_lines = max((t.get_text().count("\n") for t in ax.get_xticklabels()), default=0)
            inches = 0.1 if ax.name == "3d" else 0.42 + 0.17 * tick_lines
            below = ax.transAxes + ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
            place |= {"ncols": max(1, min(4, 64 // (widest + 8))), "frameon": False}
        as_text(*ax.legend(list(handles.values()), labels, fontsize="small", **place).get_texts())
    return ax


def note(ax: Axes, text: str) -> None:
    """Say why the axes are empty."""
    ax.annotate(text, (0.5, 0.5), xycoords="axes fraction", ha="center", color="0.4")


def spans_decades(values: Any) -> bool:
    """Whether a logarithmic axis suits these values."""
    finite = np.asarray(values)[np.isfinite(values)]
    positive = finite[finite > 0]
    return bool(positive.size and finite.min() >= 0 and positive.max() > 30 * positive.min())
