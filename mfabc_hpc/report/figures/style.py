"""The look that all figures share, and saving them."""

import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from mfabc_hpc.report.tables import printable

# Okabe and Ito's colours, which readers with any common colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
PAGE_WIDTH = 7.1  # inches: two columns of a journal
MOST_PARAMETERS = 12
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # labels hold users' names
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@dataclass(frozen=True)
class Drawing:
    name: str
    caption: str
    figure: Figure

    def save(self, folder: Path) -> Path:
        """Write a PNG file, whose path is returned, and a PDF file."""
        image = folder / f"{self.name}.png"
        self.figure.savefig(image)
        self.figure.set_layout_engine("none")  # laying out again would cost as much as drawing
        self.figure.savefig(image.with_suffix(".pdf"), metadata={"CreationDate": None})
        return image


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this, so that a user's own matplotlib settings have no effect."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def panels(
    count: int, columns: int, height: float, legend_rows: int = 0
) -> tuple[Figure, list[Axes]]:
    """`count` axes across a page's width, each `height` inches high."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(PAGE_WIDTH, rows * height + 0.2 * legend_rows)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def short(name: str) -> str:
    """A name that fits along an axis."""
    name = printable(name)
    return name if len(name) <= 26 else f"{name[:14]}…{name[-11:]}"


def wrapped(name: str, width: int = 32) -> str:
    """A name in a few lines. Conditions may differ only in the middle of theirs."""
    return textwrap.fill(printable(name), width, max_lines=3, placeholder="…")


def first_of(shown: int, count: int, things: str) -> str:
    """The end of a caption, where a figure has no room for everything."""
    return f" Only the first {shown} of {count} {things} are shown." if shown < count else ""


def set_ticks(axis: Axis, *, logarithmic: bool = False, integer: bool = False) -> None:
    """A few plain ticks. Call it once the limits and the scale are set."""
    low, high = axis.get_view_interval()
    if logarithmic:
        # matplotlib's own labels for a log axis are mathtext, which is turned off.
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
        if high / low > 5:
            steps = (1,) if high / low > 100 else (1, 3) if high / low > 15 else (1, 2, 5)
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=5))
            return
        axis.set_minor_locator(ticker.NullLocator())
    if integer and high - low < 10 and high < 100:
        axis.set_major_locator(ticker.MultipleLocator(1))
    else:
        locator = ticker.MaxNLocator(4, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=3)
        axis.set_major_locator(locator)
