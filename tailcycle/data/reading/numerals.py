"""Numbers as people write them: decimal commas, thousands, currencies, percent, missing marks."""

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.reading.labels import as_text, distinct, matches, replaced
from tailcycle.data.reading.options import spell
from tailcycle.data.reading.table import Table, quote

_MISSING = (
    "[-\u2013\u2014]{0,3}"
    r"|\.{1,3}|\?|:|#?n\.?/?a\.?|n\.?d\.?|nan|nat|<na>|null|none|\\N|missing|tb[acd]"
    r"|#n/a .*|#(?:value|div/0|ref|num|null|error)!?|#name\?|#nv|\$\$er:.*"
)
CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CHF|CNY|RMB|CAD|AUD|NZD|HKD|SGD|DKK|SEK|NOK|PLN|CZK|HUF|INR|KRW|BRL|MXN|ZAR"
    "|RUB|TRY|AED|ARS|BGN|CLP|CNH|COP|EGP|HRK|IDR|ILS|ISK|KES|KWD|KZT|MYR|NGN|PEN|PHP|PKR|QAR|RON"
    "|SAR|THB|TWD|UAH|VND|BDT|BHD|GHS|JOD|LKR|MAD|OMR|RSD|TND|TZS|UGX|UYU|XAF|XOF|ZMW"
)
CURRENCY = rf"(?:US|HK|NZ|[ACRS])?\$|[€£¥￥₹₩₽₺元円]|zł|[kK]r\.?|{CURRENCY_CODES}"
_SAME_CURRENCY = {"US$": "USD", "$": "USD", "€": "EUR", "EURO": "EUR", "£": "GBP", "RMB": "CNY"}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = rf"-?(?:\d+\.?\d*|\.\d+){_EXPONENT}"
# Groups of two are Indian: 12,34,567.
_WITH_POINT = rf"-?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}})(?:\.\d*)?|\.\d+){_EXPONENT}"
_WITH_COMMA = rf"-?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"
# Eurostat's: provisional, a break, and so on. After a number, "m" would be a million.
FLAGGED = r"^(?:(:) ?[@A-Za-z]{1,4}|(-?[\d.,]+) ?[bcdefinprsuvz]{1,3})$"
_CRSP_LETTERS = r"\.?[A-Z]"
_MISSING_CODES = [-44, -55, -66, -77, -88, -99, -99.99, -999, -9999]


def is_missing(text: pd.Series) -> pd.Series:
    """Mark the cells that stand for a missing value."""
    return matches(text, f"(?i){_MISSING}")


def is_number(text: pd.Series) -> pd.Series:
    """Mark the cells that are a number in some convention."""
    return matches(_bare(text), f"{_WITH_POINT}|{_WITH_COMMA}")


def share_of_numbers(table: Table, cells: pd.Series) -> float:
    """Return the share of numbers among the cells that are not missing."""
    if cells.dtype.kind in "biuf":
        return 1.0
    codes, words = distinct(table, cells)
    present = np.bincount(codes) * ~is_missing(words).to_numpy()
    return present[is_number(words).to_numpy()].sum() / present.sum() if present.any() else 1.0


def filled(table: Table, cells: pd.Series) -> np.ndarray:
    """Mark the cells that hold a value."""
    if cells.dtype.kind in "biufM":
        return cells.notna().to_numpy()
    codes, words = distinct(table, cells)
    return ~is_missing(words).to_numpy()[codes]


def is_missing_code(values: Floats) -> np.ndarray:
    """Mark the numbers that CRSP and French's library put in place of a return."""
    return np.isin(values, _MISSING_CODES)


def _bare(text: pd.Series) -> pd.Series:
    """Strip all but the sign, the digits, and the points and commas among them."""
    return replaced(
        text,
        ("[\u2212\u2013]", "-"),
        (rf"^([-+(]?) ?(?:{CURRENCY}) ?| ?(?:{CURRENCY}|%)(\)?)$", r"\1\2"),
        ("[ '\u2019](\\d{3})\\b", r"\1"),
        (r"^\( ?(.*\d) ?\)$|^(.*\d)-$|^- (.*)$", r"-\1\2\3"),  # accountants' negatives
        (r"^[+']", ""),
    )


def _floats(text: pd.Series) -> Floats:
    return text.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan, copy=True)


def times_ten_to(values: Floats, power: int) -> Floats:
    """Move the decimal point, so that 2.89 percent gives exactly 0.0289."""
    text = pd.Series(values, dtype="float64[pyarrow]").astype("str")
    shifted = _floats(text.where(matches(text, r"[-.\d]+")) + f"e{power}")
    return np.where(np.isnan(shifted), values * 10.0**power, shifted)


def to_numbers(table: Table, cells: pd.Series, what: str) -> Floats:
    """Return a column as floats, NaN where missing. A percent sign divides by 100."""
    values, percent = parse_numbers(table, cells, what)
    if percent.any():
        table.say(f"{what} has percent signs, and was turned into fractions")
        values[percent] = times_ten_to(values[percent], -2)
    return values


def parse_numbers(
    table: Table, cells: pd.Series, what: str, *, letter_codes: bool = False
) -> tuple[Floats, np.ndarray]:
    """Return the numbers as they are written, and which of them carry a percent sign."""
    percent = np.zeros(len(cells), dtype=bool)
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        text = as_text(table, cells)
        missing = is_missing(text)
        if letter_codes:
            missing |= matches(text, _CRSP_LETTERS)
        text = text.mask(missing)
        plain = table.delimiter == "," and table.options.get("decimal") != ","
        if not (plain and (matches(text, _PLAIN) | missing).all()):
            percent = text.str.contains("%", regex=False).to_numpy()
            text = _plain(table, text, what)
        values = _floats(text)
        _check_percent_signs(table, cells, values, percent, what)
    if np.isinf(values).any():
        raise table.error(f"{what} is infinite", cells.index[np.isinf(values)])
    return values, percent


def _check_percent_signs(
    table: Table, cells: pd.Series, values: Floats, percent: np.ndarray, what: str
) -> None:
    if percent.any() and not table.options.get("units"):
        unsigned = ~percent & (np.abs(values) > 0) & ~is_missing_code(values)
        if unsigned.any():
            raise table.error(
                f"{what} has percent signs, but not on {quote(cells[unsigned].iloc[0])}. "
                f"Say what such values are with {spell('units', 'percent', 'fraction')}",
                cells.index[unsigned],
            )


def _plain(table: Table, text: pd.Series, what: str) -> pd.Series:
    """Respell numbers with a decimal point and nothing else."""
    bare = _bare(text)
    fits = {".": matches(bare, _WITH_POINT), ",": matches(bare, _WITH_COMMA)}
    unreadable = text[text.notna() & ~fits["."] & ~fits[","]]
    if len(unreadable):
        raise table.error(
            f"{what} {quote(unreadable.iloc[0])} is not a number. Correct it, or empty the cell if"
            " the value is unknown",
            unreadable.index,
        )
    _check_one_currency(table, text, what)
    mark = table.options.get("decimal") or _decimal_mark(table, text, bare, fits, what)
    misfit = text[text.notna() & ~fits[mark]]
    if len(misfit):
        raise table.error(
            f"{what} {quote(misfit.iloc[0])} does not fit the decimal mark {mark!r} "
            "of the rest of the column, or of the option",
            misfit.index,
        )
    if mark == ".":
        return bare.str.replace(",", "", regex=False)
    table.say("numbers have a decimal comma")
    return bare.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)


def currency_names(signs: pd.Series) -> pd.Series:
    """Give each currency one spelling."""
    return signs.str.upper().replace(_SAME_CURRENCY)


def _check_one_currency(table: Table, text: pd.Series, what: str) -> None:
    if table.options.get("prices"):  # each firm's returns are in its own currency
        return
    priced = text[matches(text, f".*(?:{CURRENCY}).*")]
    signs = replaced(priced, (f"^.*?({CURRENCY}).*$", r"\1"))
    signs = currency_names(signs)
    if signs.nunique() > 1:
        raise table.error(
            f"{what} is in several currencies ({', '.join(signs.unique())}); convert it to one",
            signs.index[signs != signs.iloc[0]],
        )


def _decimal_mark(
    table: Table, text: pd.Series, bare: pd.Series, fits: dict[str, pd.Series], what: str
) -> str:
    """Tell the decimal mark from the column, else the rest of the table, else the delimiter."""
    points, commas = (fits["."] & ~fits[","]).sum(), (fits[","] & ~fits["."]).sum()
    if points or commas:
        mark = "." if points >= commas else ","
        table.decimal_marks.add(mark)
        return mark
    # What is left are whole numbers, and the likes of 1.234 and 1,234.
    dotted, with_comma = bare.str.contains(".", regex=False), bare.str.contains(",", regex=False)
    unclear = text[dotted | with_comma]
    if unclear.empty:
        return "."
    if len(marks := _marks_elsewhere(table)) == 1:
        return marks.pop()
    advice = spell("decimal", ".", ",")
    if not with_comma.any():
        # 25.000 beside 500 is no way to write decimals.
        grouped = bare.str.endswith("0")[dotted].any() and len(unclear) < text.count()
        foreign = text.str.contains("€|EUR|[kK]r").any() or (grouped and table.delimiter == "\t")
        if table.delimiter != ";" and not foreign:
            return "."
    elif not dotted.any():
        if text.str.contains("[$£]").any():
            return "."
        if table.delimiter in (",", ";"):
            mark, role = (".", "thousands") if table.delimiter == "," else (",", "decimals")
            table.warn(
                f"the comma in {what} {quote(unclear.iloc[0])} (row {unclear.index[0]}) was taken "
                f"to mark {role}, as is usual with this delimiter. Settle it with {advice}"
            )
            return mark
    table.ask(
        f"{what} {quote(unclear.iloc[0])} is ambiguous: its mark may be for decimals or for "
        f"thousands. Name the decimal mark with {advice}",
        unclear.index[0],
    )
    return "."


def _marks_elsewhere(table: Table) -> set[str]:
    marks = set(table.decimal_marks)
    for _, cells in table.cells.iloc[:2000, :50].select_dtypes(["str", "object"]).items():
        text = as_text(table, cells)
        bare = _bare(text[~is_missing(text)])
        point, comma = matches(bare, _WITH_POINT), matches(bare, _WITH_COMMA)
        if point.all() != comma.all():
            marks.add("." if point.all() else ",")
    return marks
