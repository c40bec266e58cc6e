"""Finds seizures in HED tags, by which BIDS data sets describe events, as in `(Tonic-clonic-seizure, Left-side-of)`."""

import re
from collections.abc import Iterable
from itertools import pairwise

_SEIZURE_TAG = re.compile(r"(.+-)?seizure|epileptic-spasms?")
_DOUBTFUL_TAG = re.compile(r"pnes|non-?epileptic|^no-|possible|probable|uncertain|suspected|post-?ictal|pre-?ictal")


def _tags(hed: str) -> list[list[str]]:
    """Split a HED string into its tags, each as the lower-case parts of its path, without a library's prefix."""
    return [re.sub(r"^\w+:", "", tag.strip()).split("/") for tag in re.split(r"[,()]", hed.casefold())]


def _value_of(tag: list[str], *names: str) -> str | None:
    """Return what follows one of `names` in a tag's path, as `x` does in `Def/x`."""
    return next((value for name, value in pairwise(tag) if name in names), None)


def find_definitions(strings: Iterable[str]) -> dict[str, str]:
    """Return the group of tags that each `Definition/NAME` in a sidecar's HED `strings` stands for, by that name."""
    found = (re.finditer(r"(?i)Definition/([^\s,()/]+)(.*?)(?=Definition/|$)", hed) for hed in strings)
    return {match[1].casefold(): match[2] for matches in found for match in matches}


def hed_label(hed: str, definitions: dict[str, str]) -> str | None:
    """Return a label for what a HED string says of a seizure, such as "seizure onset"; None if it says nothing."""
    tags = _tags(hed)
    for tag in list(tags):
        tags += _tags(definitions.get(_value_of(tag, "def", "def-expand") or "", ""))
    terms = [part for tag in tags if not _value_of(tag, "def", "def-expand", "label", "description") for part in tag]
    if not any(map(_SEIZURE_TAG.fullmatch, terms)):
        return "possible seizure" if any("seizure" in term for term in terms) else None
    if any(map(_DOUBTFUL_TAG.search, terms)):
        return "possible seizure"
    if "offset" in terms:
        return "seizure end"
    return "seizure onset" if "onset" in terms else "seizure"
