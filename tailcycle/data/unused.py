"""Naming what a user gave and a result does not use, for every table and mapping."""

from collections.abc import Container, Iterable

from tailcycle.data.reading.table import listing, quote


def unused_note(
    source: str, noun: str, given: Iterable[object], used: Container[object] = (), advice: str = ""
) -> list[str]:
    """One sentence that names whatever is `given` and not `used`, or none if all is used.

    `source` is what was given, as in "the scenario", and `noun` one part of it, as in "column".
    """
    names = [name for name in dict.fromkeys(given) if name not in used]
    if not names:
        return []
    subject = f"{noun} {quote(names[0])} is"
    if len(names) > 1:
        subject = f"{noun}s {listing(map(quote, names), 20)} are"
    return [f"In {source}, the {subject} not used. {advice}".strip()]
