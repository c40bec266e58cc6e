"""Tables as LaTeX floats, in which users' text stays text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "\n": " ", "\r": " "}
_ROWS_ON_A_PAGE = 50
_CHARACTERS_IN_A_COLUMN = 70
_SHRUNK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


class Spread(NamedTuple):
    """A cell that reads as a mean, plus or minus its standard deviation."""

    mean: float
    deviation: float


def escaped(text: str) -> str:
    return text.translate(str.maketrans(_ESCAPES))


def _cell(value: object) -> str:
    if isinstance(value, Spread):
        return _cell(value.mean) + ("" if math.isnan(value.deviation) else rf"\,$\pm$\,{_cell(value.deviation)}")
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "--"
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}"
    return escaped(str(value))


def _float(header: list[str], rows: list[list[str] | None], n_lead: int, caption: str, label: str) -> list[str]:
    lines = [header, *filter(None, rows)]
    width = sum(
        max(len(cell.replace(r"\,$\pm$\,", "+-")) for cell in column) + 2 for column in zip(*lines, strict=True)
    )
    kind = "table" if width <= _CHARACTERS_IN_A_COLUMN else "table*"
    return [
        rf"\begin{{{kind}}}[tp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escaped(caption)}}}\label{{tab:{label}}}",
        _SHRUNK_TO_FIT,
        rf"\begin{{tabular}}{{{'l' * n_lead}{'r' * (len(header) - n_lead)}}}",
        r"\toprule",
        " & ".join(header) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" if row else r"\midrule" for row in rows),
        r"\bottomrule",
        r"\end{tabular}}",
        rf"\end{{{kind}}}",
    ]


def latex_table(
    header: Sequence[str], rows: Sequence[Sequence[object] | None], n_lead: int, caption: str, label: str
) -> str:
    """A row of None is a rule, and `n_lead` columns are set to the left. A long table goes on in further floats."""
    titles = [escaped(title) for title in header]
    cells = [None if row is None else [_cell(value) for value in row] for row in rows]
    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for first in range(0, len(cells), _ROWS_ON_A_PAGE):
        page = cells[first : first + _ROWS_ON_A_PAGE]
        if first:
            lines += _float(
                titles, page if page[0] else page[1:], n_lead, "The table before, continued.", f"{label}-{first}"
            )
        else:
            lines += _float(titles, page, n_lead, caption, label)
    return "\n".join(lines) + "\n"
