"""Self-contained pages: templates that escape everything, and figures as data URLs."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ictal.base.files import write_text
from ictal.base.terminal import format_value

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


def new_figure(width: float = 4.2, height: float = 3.3) -> Figure:
    return Figure((width, height), layout="constrained")


def embedded(draw: Callable[Arguments, Figure]) -> Callable[Arguments, str]:
    """Makes a function that draws a figure return it as a data URL, in the house style."""

    @wraps(draw)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> str:
        buffer = io.BytesIO()
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
            draw(*args, **kwargs).savefig(buffer, format="png", dpi=130)
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

    return wrapper


def short(name: str, most: int = 26) -> str:
    return name if len(name) <= most else "…" + name[-most + 1 :]


def write_page(path: Path, template: str, **content: Any) -> Path:
    pages = Environment(loader=PackageLoader("ictal.reporting"), autoescape=True, undefined=StrictUndefined)
    pages.filters["value"] = format_value
    write_text(path, pages.get_template(template).render(**content))
    return path
