"""The look that all figures share, and saving them."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from mfabc_hpc.common.wording import printable

# Okabe and Ito's colours, which readers with any common colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
PAGE_WIDTH = 7.1  # inches: two columns of a journal
NARROW_WIDTH = 4.5  # for a lone panel
MOST_PARAMETERS = 12
_TIME_COLOURS = ("#3B2F80", "#1F9E89", "#D99A00")
MOST_TIMES = len(_TIME_COLOURS)  # of histograms in one panel
_NOTEBOOK_DPI, _FOOTNOTE_CHARACTERS = 200, 18  # characters to the inch
# The ticks of a decade, by the ratio that the ends of the axis exceed.
_LOG_STEPS = {100: (1,), 15: (1, 3), 6: (1, 2, 5), 4.2: (1, 2, 3, 5), 2.5: (1, 1.5, 2, 3, 5, 7)}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
T = TypeVar("T")
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # labels hold users' names
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # left open, it is worked out from every tick label at each drawing
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


class StyledFigure(Figure):
    """A figure that keeps its look wherever it is drawn, and shows in a notebook without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        with house_style():  # ticks and fonts are settled only now
            super().draw(renderer)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """Where pyplot has been imported, IPython's own formatter takes the place of this."""
        image = io.BytesIO()
        with house_style():
            self.savefig(image, format="png", dpi=_NOTEBOOK_DPI)
        return image.getvalue(), {"width": round(110 * self.get_figwidth())}


@dataclass(frozen=True)
class Drawing:
    """A figure, with the stem of its files and its caption."""

    name: str
    caption: str
    figure: Figure

    def save(self, folder: Path) -> Path:
        """Write a PNG file, whose path is returned, and a PDF file."""
        image = folder / f"{self.name}.png"
        _without_ligatures(self.figure)
        if engine := self.figure.get_layout_engine():
            # With an engine in place, each saving would lay the figure out and draw it twice.
            engine.execute(self.figure)
            self.figure.set_layout_engine(None)
        self.figure.savefig(image, pil_kwargs={"compress_level": 3})
        self.figure.savefig(image.with_suffix(".pdf"), metadata={"CreationDate": None})
        return image

    def captioned(self, caveat: str = "") -> Figure:
        """The figure with its caption below it, and any `caveat` before that."""
        figure, width = self.figure, round(_FOOTNOTE_CHARACTERS * self.figure.get_figwidth())
        engine, height, notes = figure.get_layout_engine(), 0.05, []
        for text, colour in ((self.caption, "0.3"), (caveat, "#B00020")):
            if lines := textwrap.wrap(printable(text), width):
                notes.append((height, "\n".join(lines), colour))
                height += 0.118 * len(lines) + 0.03
        figure.set_figheight(total := figure.get_figheight() + height)
        # In shares of the figure, since a place in inches stays behind when a notebook crops it.
        for bottom, text, colour in notes:
            figure.text(0.011, bottom / total, text, color=colour, size=7, va="bottom")
        assert isinstance(engine, ConstrainedLayoutEngine)
        engine.set(rect=(0, height / total, 1, 1 - height / total))
        return figure


def _without_ligatures(figure: Figure) -> None:
    """For the ff of k_off, a PDF file would embed the font again, which costs more than drawing."""
    if not hasattr(Text, "set_fontfeatures"):  # older versions make none
        return
    texts = [text for legend in figure.legends for text in legend.texts]
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label]
    for text in texts:
        text.set_fontfeatures(["-liga"])


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save within this, so that a user's own matplotlib settings have no effect."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return StyledFigure(figsize=(width, height), layout="constrained")


def panels(
    count: int, columns: int, height: float, legend_rows: int = 0
) -> tuple[Figure, list[Axes]]:
    """`count` axes across a page's width, each `height` inches high."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(
        PAGE_WIDTH if columns > 1 else NARROW_WIDTH, rows * height + 0.2 * legend_rows
    )
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def in_even_rows(items: Sequence[T], most: int) -> list[Sequence[T]]:
    """Divide items into the fewest rows of at most `most`, as alike in length as they can be."""
    columns = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[first : first + columns] for first in range(0, len(items), columns)]


def evenly_spaced(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the items, evenly spaced, of which the last is always one."""
    return items[np.unique(np.linspace(len(items) - 1, 0, most).round().astype(int))]


def colours_of_times(count: int) -> Sequence[str]:
    """Colours from dark to light, for at most three times."""
    return _TIME_COLOURS[::2] if count == 2 else _TIME_COLOURS[:count]


def short(name: str, most: int = 26) -> str:
    """A name that fits along an axis."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 + 1]}…{name[2 - most // 2 :]}"


def wrapped(name: str, width: int = 32, lines: int = 3) -> str:
    """A name in a few lines, which end at spaces or underscores where they can.

    Conditions may differ only in the middle of their names, so little is left out.
    """
    rows = [""]
    for piece in re.findall(rf"[^ _]{{0,{width}}}[ _]?", short(name, lines * width)):
        if rows[-1] and len(rows[-1] + piece.rstrip()) > width:
            rows.append("")
        rows[-1] += piece
    return "\n".join(row.rstrip() for row in rows)


def name_condition(axes: Axes, name: str, columns: int) -> None:
    """Give a condition's name as the title of one of this many panels across the page."""
    size = 9 if columns <= 4 else 7.5
    axes.set_title(wrapped(name, round(680 / size / columns), lines=4), size=size)


def first_of(shown: int, count: int, things: str) -> str:
    """The end of a caption, where a figure has no room for everything."""
    return f" Only the first {shown} of {count} {things} are shown." if shown < count else ""


def _power_of_ten(value: float, _: float) -> str:
    """A tick of a logarithmic axis, in plain text."""
    digits, exponent = f"{value:.3e}".split("e")
    if -3 <= int(exponent) <= 3 or not float(digits).is_integer():
        return f"{value:g}".replace("-", "−")
    factor = {1: "", -1: "−"}.get(int(float(digits)), f"{float(digits):g}×".replace("-", "−"))
    return f"{factor}10{str(int(exponent)).translate(_RAISED)}"


def set_ticks(
    axis: Axis, *, logarithmic: bool = False, integer: bool = False, spans: int = 4
) -> None:
    """A few plain ticks. Call it once the limits and the scale are set."""
    low, high = axis.get_view_interval()
    if logarithmic:
        # matplotlib's own labels for a log axis are mathtext, which is turned off.
        axis.set_major_formatter(_power_of_ten)
        axis.set_minor_locator(ticker.NullLocator())  # they would be most of the cost of drawing
        if low <= 0:  # it turns linear about zero, and its own ticks allow for that
            axis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
            return
        if steps := next((own for ratio, own in _LOG_STEPS.items() if high / low > ratio), None):
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=5))
            return
    if integer and high - low < 10 and high < 100:
        axis.set_major_locator(ticker.MultipleLocator(1))
    else:
        locator = ticker.MaxNLocator(
            spans, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=spans - 1
        )
        axis.set_major_locator(locator)
