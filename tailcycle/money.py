"""The ledger's units, and amounts as a committee says them."""

import math
import re
from dataclasses import dataclass

from tailcycle.errors import InputError
from tailcycle.wording import short

_SIZES = {
    r"k|thousands?|'?000s?": 1e3,
    r"m|mn|mm|mio|millions?": 1e6,
    r"b|bn|billions?": 1e9,
}


@dataclass(frozen=True)
class Money:
    """An amount of 1 in the ledger is `unit` of `currency`. Without a name, that is not known."""

    currency: str = ""
    unit: float = 1.0

    @classmethod
    def of(cls, text: str | None) -> "Money":
        """From words such as "EUR", "USD m", "EURm" or "£ thousands"."""
        if text is None:
            return cls()
        spaced = re.sub(r"^([A-Z]{3}|[^\w\s])(?=[a-z'0])", r"\1 ", text.strip())
        spaced = re.sub(r"^([kKmM])(EUR|USD|GBP|CHF|CAD|JPY|SEK|NOK|DKK|€|\$|£)$", r"\2 \1", spaced)
        spaced = re.sub(r"^([A-Z]{3})(K|M|MM|MN|BN)$", r"\1 \2", spaced)
        words = [word for word in re.split(r"[\s,()]+", spaced) if word not in ("", "in", "of")]
        sizes = {w: x for w in words for name, x in _SIZES.items() if re.fullmatch(name, w.lower())}
        names = [word for word in words if word not in sizes]
        if len(names) != 1 or len(sizes) > 1:
            raise InputError(
                "currency is one name, and then any of k, m or bn that the ledger's amounts are in,"
                f" as in 'EUR' or 'USD m'; got {text!r}"
            )
        return cls(names[0], *sizes.values())

    def __call__(self, amount: float) -> str:
        """An amount of the ledger's, in words: EUR 1.5bn."""
        if math.isnan(amount):
            return short(amount)
        gap = " " if self.currency[-1:].isalpha() else ""
        return self.currency + gap + short(amount * self.unit)

    def for_tables(self, largest: float) -> tuple[float, str]:
        """What to divide amounts by, so that the largest has few digits, and the name of that."""
        sizes = (1e9, "bn"), (1e6, "m"), (1e3, "thousands")
        size, name = next((s for s in sizes if largest * self.unit >= 100 * s[0]), (1, ""))
        if not self.currency:
            words = {"bn": "billions", "m": "millions"}.get(name, name)
            return size, f"{words} of the ledger's units" if name else "units of the ledger"
        return size / self.unit, f"{self.currency} {name}".strip()

    def parse(self, text: str) -> float:
        """A plain number is in the ledger's units. One such as 35bn is in the currency."""
        value, word = re.fullmatch(r"(.*?)\s*([a-z]*)", text.strip().lower(), re.S).groups()  # type: ignore[union-attr]
        sizes = [x / self.unit for name, x in _SIZES.items() if re.fullmatch(name, word)]
        try:
            return float(value) * sizes[0] if sizes else float(text)
        except ValueError:
            raise InputError(f"expected an amount, such as 35e9 or 35bn; got {text!r}") from None
