"""The currency and size of a ledger's amounts, as the user or its header states them."""

import pandas as pd

from tailcycle.data.reading.money_units import MONEY_UNIT, money_unit
from tailcycle.money import Money
from tailcycle.notices import warn


def ledger_currency(given: str | None, ledger: pd.DataFrame) -> str | None:
    """The `given` units, such as `EUR m`, or else those in the header of the ledger's amounts."""
    in_header = ledger.attrs.get(MONEY_UNIT)
    if (stated := money_unit(in_header or "")) is None:
        return given
    if given is None and stated.currency and stated.power in (0, 3, 6, 9):
        return in_header
    if given is None:
        warn(
            f"The ledger's header says {stated}, but the report and Basel's rules take its amounts"
            " for whole units. Give their currency and size, as in currency='EUR m' (--currency)."
        )
        return None
    money = Money.of(given)
    # A header that names only a currency leaves the size open.
    other_size = stated.power and money.unit != 10**stated.power
    if other_size or not stated.same_currency(money_unit(money.currency) or stated):
        warn(f"The ledger's header says {stated}, but the currency given, {given}, is used.")
    return given
