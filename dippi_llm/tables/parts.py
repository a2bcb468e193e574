"""Choosing among the tables in one file: a workbook's sheets, an archive's files, JSON's keys."""

from collections.abc import Mapping

from dippi_llm.errors import InputError, listing, suggestion
from dippi_llm.spelling import name_key


def choose_part(names: list[str], fits: Mapping[str, int], named: str | None) -> str:
    """The part that is `named`, or else the one with most of the wanted columns, as `fits` says."""
    if named is not None:
        for name in names:
            if name_key(named) in (name_key(name), name_key(name.rpartition("/")[2])):
                return name
        raise InputError(f"There is no sheet {named!r}. {suggestion(named, names)}")
    best = [name for name, matches in fits.items() if matches == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"The file holds several tables that could be meant: {listing(best)}. Choose one with "
            "sheet=."
        )
    return best[0] if best else names[0]
