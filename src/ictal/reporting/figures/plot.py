"""The style of all figures, and their destinations: a page, a picture, and a paper's files."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ictal.utils.files import atomic_write

BLUE, ORANGE, GREY = "#1f5fa8", "#d9650c", "#8a919c"
COLUMN_INCHES = 3.5  # the width of a journal's column
PICTURE_FORMATS = (".png", ".pdf", ".svg")
_DPI = 130
_WIDE_INCHES = 6  # on a phone, a wider figure scrolls sideways instead of shrinking
_STYLE: Any = {
    "text.parse_math": False,  # a patient's name is never a formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "legend.frameon": False,
}
_PAPER_STYLE = {"font.size": 8, "legend.fontsize": 7, "pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": ""}
# With its width and height stated, links land in the right place before any image is decoded.
_FIGURE = Markup(
    '<figure><figcaption>{caption}</figcaption><div class="{kind}">'
    '<img width="{width:.0f}" height="{height:.0f}" src="{url}" alt="{caption}"></div></figure>'
)


@contextmanager
def _styled(style: Any) -> Iterator[None]:
    with mpl.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        yield


def new_figure(width: float = 4.2, height: float = 3.3) -> Figure:
    """Return an empty figure of this size in inches."""
    return Figure((width, height), layout="constrained")


def new_axes(width: float = 4.2, height: float = 3.3) -> tuple[Figure, Axes]:
    """Return a figure of this size in inches, and its one pair of axes."""
    figure = new_figure(width, height)
    return figure, figure.subplots()


def shortened(name: str, most: int = 26) -> str:
    """Return a name in at most `most` characters, keeping its end."""
    return name if len(name) <= most else "…" + name[-most + 1 :]


def as_png(figure: Figure) -> bytes:
    """Return the content of a PNG file of the figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue()


def data_url(png: bytes) -> str:
    """Return a URL that holds a PNG image, so that a page needs no other file."""
    return "data:image/png;base64," + base64.b64encode(png).decode()


class Plot(NamedTuple):
    """A figure that is not drawn yet, so that a page and a paper can each draw it in their own style.

    Attributes:
        caption: The text above it on a page.
        draw: Returns the figure.
    """

    caption: str
    draw: Callable[[], Figure]

    def __html__(self) -> str:
        """Render as an HTML figure with an embedded image. A template calls this where it prints the plot."""
        with _styled(_STYLE):
            figure = self.draw()
            url = data_url(as_png(figure))
        width, height = figure.get_size_inches()
        kind = "scroll" if width > _WIDE_INCHES else ""
        return _FIGURE.format(caption=self.caption, kind=kind, width=width * _DPI, height=height * _DPI, url=url)


def draw_picture(draw: Callable[[], Figure], path: Path | None) -> Figure:
    """Draw a figure in the pages' style, and write it to any `path` in one of `PICTURE_FORMATS`."""
    with _styled(_STYLE):
        figure = draw()
        if path:
            with atomic_write(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_DPI)
    return figure


def save_for_paper(folder: Path, name: str, draw: Callable[[], Figure]) -> None:
    """Draw a figure into `NAME.pdf` and `NAME.svg`, at a journal's column width. Neither file holds a date."""
    with _styled(_STYLE | _PAPER_STYLE):
        figure = draw()
        width, height = figure.get_size_inches()
        figure.set_size_inches(COLUMN_INCHES, height * min(1, COLUMN_INCHES / width))
        for kind, undated in (("pdf", {"CreationDate": None}), ("svg", {"Date": None})):
            with atomic_write(folder / f"{name}.{kind}") as temporary:
                figure.savefig(temporary, format=kind, metadata=undated)
