"""The style that every figure shares. Nothing here touches pyplot's global state."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text

from .errors import InputWarning

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE, RED, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#D55E00",
    "#56B4E9",
    "#777777",
)
DPI = 130  # sharp on a screen, and small enough for a report
MAX_PANELS = 4  # more rows of panels than this no longer fit a screen


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.6)) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes of the given size each, listed row by row."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, grid


def render(figure: Figure, format: str = "png") -> bytes:
    """The content of a figure's file."""
    with fallback_fonts(figure):
        figure.savefig(content := io.BytesIO(), format=format, dpi=DPI)
    return content.getvalue()


@contextmanager
def fallback_fonts(figure: Figure) -> Iterator[None]:
    """While a figure is drawn, give names in other scripts a font that has them, or say once that none does."""
    missing = False
    for text in figure.findobj(Text):
        characters = {c for c in text.get_text() if not c.isascii()}
        if lacking := [c for c in characters if ord(c) not in _characters(findfont(text.get_fontproperties()))]:
            fonts = {_font_with(c) for c in lacking}
            text.set_fontfamily([*text.get_fontfamily(), *sorted(font for font in fonts if font)])
            missing |= None in fonts
    if missing:
        note = "no installed font has every character of the names, so pictures show boxes; Noto's fonts have them"
        warnings.warn(note, InputWarning, stacklevel=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@cache
def _font_with(character: str) -> str | None:
    # Matplotlib's Last Resort has every character, as a box.
    fonts = (f for f in fontManager.ttflist if f.style == "normal" and f.weight == 400 and "Last Resort" not in f.name)
    return min((font.name for font in fonts if ord(character) in _characters(font.fname)), default=None)


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(get_font(file).get_charmap())
    except (OSError, RuntimeError):  # removed since it was listed, or not a font that can be scaled
        return frozenset()


def literal(text: str) -> str:
    """Users' text, kept from being read as a formula."""
    return text.replace("$", r"\$").encode(errors="replace").decode()
