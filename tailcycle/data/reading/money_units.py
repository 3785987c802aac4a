"""The currency and scale that a header states, and bringing sums of money to one of them."""

import re
from typing import NamedTuple

import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.currencies import header_words
from tailcycle.data.reading.labels import distinct
from tailcycle.data.reading.numerals import CURRENCY_CODES, times_ten_to
from tailcycle.data.reading.roles import name_key
from tailcycle.data.reading.table import Table, listing, quote

MONEY_UNIT = "money_unit"  # in a result's attrs, as in "EUR millions"

_POWERS = {
    3: r"k|thousands?|tsd|tausend|milliers|000s?",
    5: r"lakhs?",
    6: r"m|mn|mm|mil|mio|mln|million(?:s|en)?",
    7: r"crores?",
    9: r"b|bn|bln|mrd|billions?|milliard(?:s|en)?",
    12: r"tn|trillions?",
}
_SPELLED = {0: "", 3: "thousands", 6: "millions", 9: "billions"}
_SIGNS = {"€": "EUR", "euro": "EUR", "£": "GBP", "$": "$", "dollar": "$", "rmb": "CNY"}
_CURRENCY = rf"([kmbt]?)({CURRENCY_CODES.lower()}|euro|dollar|[€£$])(?:s|(k|m|b|mn|mm|bn))?"
_POWER_OF_TEN = r"\b(?:10 ?(?:\^|\*\*) ?|1[eE]\+?)(\d\d?)\b"
# A sum that bounds the amounts is not their unit, as in "over EUR 20,000".
_BOUND = re.compile(
    r"(?i)((?:\b(?:over|above|from|min|minimum|least|exceeding|threshold|up to)|[<>≤≥])[\s.:=]*"
    rf"(?:[a-z]{{3}}|[€£$])?\s*)\d+(?:[,.' ]\d+)*(?: ?(?:{'|'.join(_POWERS.values())})\b)?"
)


class MoneyUnit(NamedTuple):
    """A currency, empty if it is not stated, and the power of ten that one unit is worth."""

    currency: str
    power: int

    def __str__(self) -> str:
        return f"{self.currency} {_SPELLED.get(self.power, 10**self.power)}".strip()

    def same_currency(self, other: "MoneyUnit") -> bool:
        """Tell whether the two may be of one currency. A dollar sign may be any dollar."""
        first, second = sorted([self.currency, other.currency])
        return first in ("", second) or (first == "$" and second.endswith("D"))


def money_unit(header: str) -> MoneyUnit | None:
    """Return the unit that a header states, as "Loss (EUR m)" and "assets_musd" do."""
    currency, scales = "", []
    header = re.sub(r"\b[xX](?=1)", " ", _BOUND.sub(r"\1 ", header))
    header = re.sub(_POWER_OF_TEN, lambda match: str(10 ** int(match[1])), header)
    for word in header_words(header):
        if match := re.fullmatch(_CURRENCY, word):
            currency = max(currency, _SIGNS.get(match[2], match[2].upper()))
            scales += [match[1].replace("t", "k"), match[3] or ""]  # TEUR is German
        else:
            scales.append(word)
    powers = [p for word in scales for p, words in _POWERS.items() if re.fullmatch(words, word)]
    tens = "10+" if powers else "10{3,}"  # as in "100 million" and "EUR 1000"
    powers += [len(word) - 1 for word in scales if re.fullmatch(tens, word)]
    return MoneyUnit(currency, sum(powers)) if currency or powers else None


def record_unit(table: Table, header: str, role: str) -> MoneyUnit | None:
    """Return the unit of the column that holds `role`, and keep it with the result."""
    for name, cells in table.cells.items():
        if re.fullmatch(r"\w*(units?|scale|multiplier|currency)", name_key(str(name))):
            stated = set(map(money_unit, distinct(table, cells)[1][:200]))
            if len({unit.power for unit in stated if unit}) > 1:
                table.ask(
                    f"{quote(name)} has several units ({listing(sorted(filter(None, stated)))})."
                    f" Convert the {role} to one, and remove that column"
                )
    if unit := money_unit(table.with_units(header)):
        table.carried[MONEY_UNIT] = str(unit)
        table.say(f"{role} in {unit}, as the header says")
    return unit


def rescaled(table: Table, values: Floats, name: str, own: MoneyUnit, to: MoneyUnit) -> Floats:
    """Return the values of the column `name`, which are in its `own` unit, in another."""
    if not own.same_currency(to):
        table.ask(f"{quote(name)} is in {own}, and the amounts in {to}. Convert it to {to}")
    if own.power == to.power:
        return values
    table.warn(f"{quote(name)} was converted from {own} to {to}, the unit of the others")
    return times_ten_to(values, own.power - to.power)


def in_unit_of(table: Table, amounts: pd.Series, own: object, other: object) -> pd.Series:
    """Return one table's amounts in the unit of another. Both units are as `attrs` has them, and
    if either is unknown the amounts stay as they are."""
    source, target = money_unit(str(own or "")), money_unit(str(other or ""))
    if source and source.power and target is None:
        table.warn(
            f"{quote(str(amounts.name))} is in {source}, and the ledger was taken to be so too. If"
            " it is not, state its unit in its header"
        )
    if source is None or target is None:
        return amounts
    values = rescaled(table, amounts.to_numpy(), str(amounts.name), source, target)
    return pd.Series(values, amounts.index, name=amounts.name)
