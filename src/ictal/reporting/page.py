"""Self-contained HTML pages, from templates that escape every value."""

import re
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from ictal.utils.files import write_text

TEMPLATES = Environment(
    loader=PackageLoader("ictal.reporting"), autoescape=select_autoescape(), undefined=StrictUndefined, trim_blocks=True
)


def _with_index(page: str) -> str:
    """Fill the page's empty `<nav>` with a link to each section. Users' text is escaped, so it matches no heading."""
    links = []
    for title in re.findall("<h2>(.*?)</h2>", page):
        anchor = re.sub(r"\W+", "-", title.lower())
        page = page.replace(f"<h2>{title}</h2>", f'<h2 id="{anchor}">{title}</h2>', 1)
        links.append(f'<a href="#{anchor}">{title}</a>')
    return page.replace("<nav></nav>", f"<nav>{''.join(links)}</nav>")


def write_page(path: Path, template: str, **content: Any) -> Path:
    """Fill a template with `content`, write it to `path` and return that path. A `Table` or a `Plot` renders itself."""
    write_text(path, _with_index(TEMPLATES.get_template(template).render(**content)))
    return path
