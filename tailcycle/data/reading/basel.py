"""The Basel business lines and event types, by full name or usual abbreviation."""

import re

import pandas as pd

# Each name is followed by its other spellings; BL1 to BL8 and ET1 to ET7 count in this order.
BUSINESS_LINES = {
    "Corporate finance": "CF CorF CorFin",
    "Trading and sales": "TS TraS SalesTrading",
    "Retail banking": "RB RBn RetB",
    "Commercial banking": "CB ComB",
    "Payment and settlement": "PS PayS PaymentsSettlements PaymentsSettlement",
    "Agency services": "AS AG AgnS AgencyServicesCustody",
    "Asset management": "AM AssM",
    "Retail brokerage": "RBr RetBr",
}
EVENT_TYPES = {
    "Internal fraud": "IF",
    "External fraud": "EF",
    "Employment practices and workplace safety": "EPWS EmpWS",
    "Clients, products and business practices": "CPBP CliPBP ClientProductsBusinessPractices",
    "Damage to physical assets": "DPA DamPA DTPA DAPA",
    "Business disruption and system failures": "BDSF BusDSF BusinessDisruptionSystemFailure "
    "BusinessDisruptionSystemsFailures",
    "Execution, delivery and process management": "EDPM ExeDPM",
}
CATEGORIES = {"business_line": BUSINESS_LINES, "event_type": EVENT_TYPES}


def _key(label: str) -> str:
    return re.sub(r"\band\b|[\W_]", "", label.lower().replace("_", " "))


def _spellings(names: dict[str, str], prefixes: list[str]) -> dict[str, str]:
    spellings: dict[str, str] = {}
    for number, (name, others) in enumerate(names.items(), 1):
        codes = [f"{prefix}{zero}{number}" for prefix in prefixes for zero in ("", "0")]
        short = others.split() + codes
        both = [pair for word in short for pair in (f"{word} {name}", f"{name} {word}")]
        spellings |= dict.fromkeys(map(_key, [name, *short, *both]), name)
    return spellings


_SPELLINGS = {
    "business_line": _spellings(BUSINESS_LINES, ["BL"]),
    "event_type": _spellings(EVENT_TYPES, ["ET", "EL"]),
}


def basel_names(labels: pd.Series, role: str, *, coarsen: bool = False) -> pd.Series:
    """Give the labels that are Basel categories their full names, and keep the others. With
    `coarsen`, a code of the second level, such as BL0301, stands for its first."""
    known = _SPELLINGS[role]
    finer = r"(?<=^(?:bl|el|et)0\d)\d\d$" if coarsen else "$"
    names = {
        label: known.get(re.sub(finer, "", _key(label)), label)
        for label in labels.dropna().unique()
    }
    return labels.map(names).astype("str")
