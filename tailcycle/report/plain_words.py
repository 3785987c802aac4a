"""Messages as a committee reads them: without the options and names that are for the analyst."""

import re

_CODE = re.compile(r"(?<![\w-])--[a-z]|\b[a-z_]+=|`|\b[a-z_.]+\(\)")
_NAMED_OPTION = re.compile(r"(?: with)? [a-z_]+= \(--[a-z-]+\)")
_FIT_NAMES = {
    r"\bLossModel\b": "The model",
    r"^(?:no_)?regime: ": "",
    r" of the (?:no_)?regime fit\b": "",
    r" in the (?:no_)?regime fit\b": "",
}


def without_code(message: str) -> str:
    """The message, less each clause that says which option to give. "Add losses with external=
    (--external)" keeps its words, since they stand alone."""
    for pattern, words in _FIT_NAMES.items():
        message = re.sub(pattern, words, message)
    message = _NAMED_OPTION.sub(
        lambda found: "" if found[0].startswith(" with") else found[0], message
    )
    kept = []
    for sentence in re.split(r"(?<=[.?])\s+(?=[A-Z])", message):
        if (code := _CODE.search(sentence)) is None:
            kept.append(sentence)
        elif ": " in (before := sentence[: code.start()]):
            kept.append(before.rpartition(": ")[0] + ".")
    return (
        " ".join(kept).replace("log_assets", "assets")
        or "See the notes for the analyst, in the appendix."
    )


def has_code(message: str) -> bool:
    return bool(_CODE.search(message))
