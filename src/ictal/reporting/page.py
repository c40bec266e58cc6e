"""Self-contained pages: templates that escape everything, and figures as data URLs."""

import base64
import io
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec

import matplotlib as mpl
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from ictal.core.files import write_text
from ictal.core.terminal import format_value

BLUE, ORANGE, GREY = "#1f5fa8", "#d9650c", "#8a919c"
_STYLE: Any = {
    "text.parse_math": False,  # a patient's name is never a formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "legend.frameon": False,
}
Arguments = ParamSpec("Arguments")


class Plot(NamedTuple):
    """A figure that is not drawn yet, so that a page and a paper can each draw it in their own style."""

    name: str
    caption: str
    draw: Callable[[], Figure]


@contextmanager
def house_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        yield


def new_figure(width: float = 4.2, height: float = 3.3) -> Figure:
    return Figure((width, height), layout="constrained")


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def embedded(draw: Callable[Arguments, Figure]) -> Callable[Arguments, str]:
    """Makes a function that draws a figure return it as a data URL, in the house style."""

    @wraps(draw)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> str:
        with house_style():
            png = as_png(draw(*args, **kwargs))
        return "data:image/png;base64," + base64.b64encode(png).decode()

    return wrapper


def short(name: str, most: int = 26) -> str:
    """The end of a name that is too long for a figure."""
    return name if len(name) <= most else "…" + name[-most + 1 :]


def _size_attributes(url: str) -> Markup:
    """From a PNG's header. With them, links land in the right place before any image is decoded."""
    width, height = struct.unpack(">II", base64.b64decode(url.partition(",")[2][:32])[16:24])
    return Markup('width="{}" height="{}"').format(width, height)


def _with_index(page: str) -> str:
    """With a link to each section in its empty `<nav>`. Users' text is escaped, so only our headings match."""
    links = []
    for title in re.findall("<h2>(.*?)</h2>", page):
        anchor = re.sub(r"\W+", "-", title.lower())
        page = page.replace(f"<h2>{title}</h2>", f'<h2 id="{anchor}">{title}</h2>', 1)
        links.append(f'<a href="#{anchor}">{title}</a>')
    return page.replace("<nav></nav>", f"<nav>{''.join(links)}</nav>")


def write_page(path: Path, template: str, **content: Any) -> Path:
    """Fill a template with `content`."""
    pages = Environment(loader=PackageLoader("ictal.reporting"), autoescape=True, undefined=StrictUndefined)
    pages.filters.update(value=format_value, size=_size_attributes)
    write_text(path, _with_index(pages.get_template(template).render(**content)))
    return path
