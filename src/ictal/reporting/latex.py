"""Tables as LaTeX floats that pdflatex sets at 8 pt, without scaling, in a text as narrow as the class `article`'s."""

import textwrap
import unicodedata

import numpy as np

from ictal.reporting.page import TEMPLATES

_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"}
_OGONEK = "\u0328"  # the one accent of European alphabets that LaTeX's default fonts lack
_CHARACTER_PT = dict.fromkeys("0123456789abcdeghknopqsuvxyz_/", 4.5) | dict.fromkeys(" .,:;()-fijlrt", 3.0)
_CHARACTER_PT |= dict.fromkeys("MWÆŒ\u2014", 9.0)
_WIDE_CHARACTER_PT = 7.0
_PAGE_PT = 340
_COLUMN_PT = 225  # of a two-column paper
_LINES_ON_A_PAGE = 54
_LINES_IN_A_HEADER = 6  # with the rules and the space between panels
_NAME_CHARACTERS = 24
_TITLE_CHARACTERS = 11


def _in_latin(char: str) -> str:
    """Return a character as LaTeX's default fonts can set it: itself, or without its accents, or as its code point."""
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if not char.isprintable():
        return " "
    if not base.isascii() or not all(map(unicodedata.combining, marks)):
        return char if char in "±ßæÆøØœŒłŁı\u2013\u2014" else f"U+{ord(char):04X} "
    return char if char < "\u017f" and base.isalpha() and _OGONEK not in marks else base


def _latin(text: str) -> str:
    return "".join(map(_in_latin, unicodedata.normalize("NFC", text))).strip()


def _width_pt(cells: list[list[str]]) -> float:
    """Estimate a column's width at 8 pt, with its padding, from the lines of each of its cells."""
    lines = [line for cell in cells for line in cell]
    return 8 + max(sum(_CHARACTER_PT.get(char, _WIDE_CHARACTER_PT) for char in line) for line in lines)


def latex_floats(lines: list[list[str]], n_lead: int, caption: str, label: str) -> str:
    """Set a header and its rows of text. Columns that do not fit go on in a panel below, and panels in a next float.

    The first `n_lead` columns name the row, and are repeated in each panel. A row without cells is a rule.
    """
    titles, *texts = [[_latin(text) for text in line] for line in lines]
    rows = []  # each cell is a list of lines
    for row in texts:
        names = [textwrap.wrap(text, _NAME_CHARACTERS) or [""] for text in row[:n_lead]]
        rows.append(names + [[text] for text in row[n_lead:]])
    columns = list(zip(*filter(None, rows), strict=True))
    header = []
    for title, cells in zip(titles, columns, strict=True):
        characters = max(_TITLE_CHARACTERS, *(len(line) for cell in cells for line in cell))
        header.append(textwrap.wrap(title, characters, break_long_words=False) or [""])
    widths = np.array([_width_pt([title, *cells]) for title, cells in zip(header, columns, strict=True)])

    for n_blocks in range(1, len(titles) + 1):
        blocks = [[*range(n_lead), *block] for block in np.array_split(np.arange(n_lead, len(titles)), n_blocks)]
        if max(widths[block].sum() for block in blocks) <= _PAGE_PT:
            break
    caption_lines = len(caption) // 35
    tallest_row = max(len(cell) for cells in columns for cell in cells)
    n_rows = max(5, (_LINES_ON_A_PAGE - _LINES_IN_A_HEADER - caption_lines) // tallest_row)
    panel_lines = _LINES_IN_A_HEADER + min(n_rows, len(rows)) * tallest_row
    escapes = str.maketrans(_ESCAPES)
    return TEMPLATES.get_template("table.tex").render(
        kind="table" if max(widths[block].sum() for block in blocks) <= _COLUMN_PT else "table*",
        panels=[(rows[first : first + n_rows], block) for first in range(0, len(rows), n_rows) for block in blocks],
        panels_in_a_float=max(1, (_LINES_ON_A_PAGE - caption_lines) // panel_lines),
        n_lead=n_lead,
        header=header,
        escaped=lambda text: text.translate(escapes),
        caption=_latin(caption).translate(escapes).replace("/", r"/\hspace{0pt}"),
        label=label,
    )
