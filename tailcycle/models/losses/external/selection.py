"""Which external losses a model can use, in the ledger's units, prices and labels."""

from typing import Any

import numpy as np
import pandas as pd

from tailcycle.data.exposure import CATEGORIES, ONE_FIRM, Exposure, Note
from tailcycle.data.prices import RELATIVE, price_levels
from tailcycle.data.readers import naming_its_source, read_losses
from tailcycle.data.reading.money_units import MONEY_UNIT, MoneyUnit, in_unit_of, money_unit
from tailcycle.data.reading.roles import name_key, rank
from tailcycle.data.reading.table import Table, count, listing, locate, quote
from tailcycle.data.unused import unused_columns
from tailcycle.models.losses.ledger.settings import LossSettings
from tailcycle.wording import number

FEWEST_PUBLIC = 10
UNNAMED = "(unnamed)"  # the one firm that stands for all those without a name
LOG_ASSETS = "log_assets"  # over those of the ledger's typical firm
_SAME_AMOUNT = 0.005  # as a share: the press rounds to about three digits
_CROWD = 3  # losses in one period and one unit of the log, which match 3% of others by chance
_FEWEST_MATCHES = 3  # that show a firm to be one of the ledger's, under another name
_THOUSANDFOLD = 500  # a vendor's threshold is often 100 times a ledger's
_IN_MEMORY = "The external losses"
_OTHER_UNITS = np.log(100)


def read_external(source: Any) -> pd.DataFrame:
    """As `read_losses`, with the name of the source for later messages."""
    return naming_its_source(read_losses(source), source, _IN_MEMORY)


def firms_of_ledger(settings: LossSettings, doubt: Note) -> pd.DataFrame | None:
    """The table of firms, less those that are there for the external losses. They give their size
    to those losses, and must not count as firms that recorded none."""
    firms, public, ledger = settings.firms, settings.external, settings.losses
    if firms is None or public is None or firms["firm"].nunique() == 1:
        return firms
    names = _folded(firms["firm"])
    own, theirs = (
        set(_folded(x["firm"].dropna())) if "firm" in x else set() for x in (ledger, public)
    )
    ours = names.isin(own) if len(own) == 1 else names.isin(own) | ~names.isin(theirs)
    if not own and names[ours].nunique() == 1:
        doubt(
            f"The ledger has no column firm, so it is taken to be that of"
            f" {firms['firm'][ours].iloc[0]}, the one firm in the table without a public loss. If"
            " it is not, add that column."
        )
    return firms[ours] if ours.any() else firms


def usable_losses(
    settings: LossSettings, data: Exposure, note: Note, doubt: Note
) -> pd.DataFrame | None:
    """Each has an `amount`, a `firm`, a `time` that may lie before the ledger's, any Basel labels
    that the ledger has too, and any `log_assets`."""
    if (public := settings.external) is None:
        return None
    source = Table(public.attrs.get("source", _IN_MEMORY), {}, checked=True)
    assets = next((str(name) for name in public if rank(str(name), "assets") is not None), None)
    used = "date", "amount", "firm", *CATEGORIES, assets, _currency_column(public)
    source.notes += unused_columns("the external losses", public, used)

    time = pd.PeriodIndex(public["date"]).asfreq(data.periods.freq, "end").asi8
    rows = public.assign(time=time - data.periods[0].ordinal)
    rows["amount"] = _in_ledgers_units(source, public, settings.losses)
    rows = _of_the_period(source, rows, data, settings.price_index is not None)
    rows = _not_in_the_ledger(source, rows, settings.losses, data, doubt)
    if settings.price_index is not None:
        levels = price_levels(settings.price_index, data.periods, lambda _: None, lambda _: None)
        rows["amount"] /= levels[RELATIVE].to_numpy()[rows["time"]]
    small = rows["amount"] < data.threshold
    if small.mean() > 0.5:
        source.warn("most are below the ledger's threshold. Are they in the ledger's units?")
    rows = _without(source, rows, small, f"below the ledger's threshold, {data.threshold:g}")
    if not (_unit(public) and _unit(settings.losses)) and (
        (gap := rows["amount"].min() / data.threshold) >= _THOUSANDFOLD
    ):
        doubt(
            f"{source.name}: the smallest is {gap:,.0f} times the ledger's threshold, and the two"
            " files do not both state their unit. If one is in thousands, capital is far too high:"
            " put the unit in each header, as in 'amount (EUR k)'."
        )
    if (distinct := rows["amount"].nunique()) < FEWEST_PUBLIC:
        causes = "".join(f"\n  {source.cause(text)}" for text in source.notes)
        raise source.error(
            f"at least {FEWEST_PUBLIC} different losses are needed, and {distinct} can be used"
            + causes
        )
    firms = rows["firm"].fillna(UNNAMED) if "firm" in rows else UNNAMED
    result = rows[["time", "amount"]].assign(firm=firms, **_known_labels(source, rows, data))
    if (sizes := _log_assets(source, rows, assets, settings.firms, data, doubt)) is not None:
        result[LOG_ASSETS] = sizes
    for finding in source.notes:
        note(finding)
    if unlike := _unlike_in_size(result["amount"], data.losses["amount"]):
        doubt(f"{source.name}: {unlike}")
    return result


def public_losses_in_ledgers_units(settings: LossSettings) -> pd.DataFrame:
    """Every row of the external losses, at the prices of its own time."""
    public = settings.external
    assert public is not None
    unheard = Table(_IN_MEMORY, {}, checked=True)  # the model has told of the conversion
    return public.assign(amount=_in_ledgers_units(unheard, public, settings.losses))


def _folded(names: pd.Series) -> pd.Series:
    return names.astype("str").str.casefold()


def _without(source: Table, rows: pd.DataFrame, drop: Any, why: str) -> pd.DataFrame:
    if drop.any():
        source.warn(f"left out {count(drop.sum(), 'loss')} {why} ({locate(rows.index[drop])})")
    return rows[~drop].copy()


def _currency_column(table: pd.DataFrame) -> str | None:
    return next((name for name in table if name_key(str(name)) in ("currency", "ccy")), None)


def _unit(table: pd.DataFrame) -> MoneyUnit | None:
    """That in the header of the amounts, or else the one currency that a column names."""
    unit, column = money_unit(table.attrs.get(MONEY_UNIT, "")), _currency_column(table)
    if column is None or table[column].nunique() != 1 or (unit and unit.currency):
        return unit
    named = money_unit(str(table[column].dropna().iloc[0]))
    return named._replace(power=unit.power) if named and unit else named or unit


def _in_ledgers_units(source: Table, public: pd.DataFrame, ledger: pd.DataFrame) -> pd.Series:
    theirs, ours = _unit(public), _unit(ledger)
    if theirs and ours and not theirs.same_currency(ours):
        raise source.error(
            f"the external losses are in {theirs.currency}, and the ledger is in {ours.currency}."
            " Convert them to one currency"
        )
    return in_unit_of(source, public["amount"], theirs, ours)


def _of_the_period(
    source: Table, rows: pd.DataFrame, data: Exposure, restated: bool
) -> pd.DataFrame:
    first, last = data.periods[[0, -1]]
    later = rows["time"] >= len(data.periods)
    rows = _without(source, rows, later, f"from after the ledger's period, which ends in {last}")
    earlier, when = rows["time"] < 0, f"from before the ledger's period, which starts in {first}"
    if restated:
        return _without(source, rows, earlier, f"{when}: prices are restated only within it")
    if earlier.any():
        source.warn(
            f"kept {count(earlier.sum(), 'loss')} {when}, at the prices of their own time. If"
            " losses have grown since, restate those or leave them out"
        )
    return rows


def _not_in_the_ledger(
    source: Table, rows: pd.DataFrame, ledger: pd.DataFrame, data: Exposure, doubt: Note
) -> pd.DataFrame:
    """A ledger has all the losses of its own firms. Without names, a public loss is taken to be
    one of those if it has the same date and about the same amount."""
    names = _folded(rows["firm"]) if "firm" in rows else pd.Series(pd.NA, rows.index)
    ours = names.isin(_folded(data.rows["firm"]))
    named = names.notna() & (data.rows["firm"] != ONE_FIRM).all()
    daily = rows["date"].array.freqstr == ledger["date"].array.freqstr == "D"
    twins = _twins(rows[~ours & (~named | daily)], ledger)
    matched = pd.Series(rows.index.isin(_twins(rows[~ours & named], ledger)), rows.index)
    share, matches = (matched.groupby(names).transform(how) for how in ("mean", "sum"))
    if (renamed := (share >= 0.5) & (matches >= _FEWEST_MATCHES)).any():
        source.warn(
            f"{listing(map(quote, rows['firm'][renamed].unique()))} is taken for a firm of the"
            " ledger, since most of its losses have the date and amount of one there"
        )
        ours |= renamed
    largest = data.losses["amount"].max()
    if (missing := ours & (rows["time"] >= 0) & (rows["amount"] > 1.5 * largest)).any():
        doubt(
            f"{source.name}: a firm of the ledger has a public loss of"
            f" {number(rows['amount'][missing].max())} ({locate(rows.index[missing])}), far"
            " more than any in the ledger. It is not used. If the ledger lacks it, capital is too"
            " low."
        )
    rows = _without(source, rows, ours, "of the ledger's own firms, so that none counts twice")
    why = "with the date and amount of one in the ledger, so that none counts twice"
    if (names.notna() & ~named)[twins.intersection(rows.index)].any():
        why += ". If they are other firms', name the ledger's firm in a column firm"
    return _without(source, rows, rows.index.isin(twins), why)


def _twins(rows: pd.DataFrame, ledger: pd.DataFrame) -> pd.Index:
    """The rows that match a loss in the ledger, which each loss does at most once. A match counts
    only if few of the period's losses are of about that size: else it may well be chance."""
    coarser = max((table["date"].array.freqstr[0] for table in (rows, ledger)), key="DMY".index)
    theirs, ours = (
        pd.DataFrame(
            {"at": pd.PeriodIndex(x["date"]).asfreq(coarser).asi8, "log": np.log(x["amount"].array)}
        )
        .assign(row=x.index)
        .sort_values("log")
        for x in (rows, ledger)
    )
    near = {"on": "log", "by": "at", "tolerance": _SAME_AMOUNT, "direction": "nearest"}
    pairs = pd.merge_asof(theirs, ours, **near).dropna()
    alike = ours.groupby(["at", (ours["log"] // 1).rename("size")]).size()
    crowd = alike.reindex(list(zip(pairs["at"], pairs["log"] // 1, strict=True)), fill_value=0)
    pairs = pairs[crowd.to_numpy() <= _CROWD]
    return pd.Index(pairs.drop_duplicates("row_y")["row_x"])


def _known_labels(source: Table, rows: pd.DataFrame, data: Exposure) -> dict[str, pd.Series]:
    """In the ledger's spelling. Any other label is blank."""
    found = {}
    for name in rows.columns.intersection(CATEGORIES):
        kind = name.replace("_", " ")
        if name not in data.losses:
            source.warn(f"its {kind}s are not used, since the ledger has none")
            continue
        known = sorted(data.losses[name].unique())
        found[name] = _folded(rows[name]).map({label.casefold(): label for label in known})
        if (unknown := found[name].isna() & rows[name].notna()).any():
            source.warn(
                f"the ledger has no {kind} {listing(map(quote, rows[name][unknown].unique()))}, so"
                f" {count(unknown.sum(), 'loss')} ({locate(rows.index[unknown])}) count as of an"
                f" average {kind}. The ledger has {listing(map(quote, known), 8)}"
            )
    return found


def _log_assets(
    source: Table,
    rows: pd.DataFrame,
    column: str | None,
    firms: pd.DataFrame | None,
    data: Exposure,
    doubt: Note,
) -> pd.Series | None:
    """From the losses' own column, or else from the table of firms in the nearest year."""
    if column is not None and rows[column].dtype.kind not in "fiu":
        raise source.error(f"the column {quote(column)} must hold numbers alone")
    assets = pd.Series(np.nan, rows.index) if column is None else rows[column].astype(float)
    if firms is None or "x:log_assets" not in data.rows:
        if assets.notna().any():
            source.warn("its assets are not used: give the ledger's own in firms= (--firms)")
        return None
    if column is not None:
        units = money_unit(column), money_unit(firms.attrs.get(MONEY_UNIT, ""))
        assets = in_unit_of(source, assets, *units) if all(units) else assets
    if "firm" in rows:
        asked = pd.DataFrame({"firm": _folded(rows["firm"]), "year": rows["date"].dt.year})
        known = firms[firms["year"] <= data.periods[-1].year].assign(firm=_folded(firms["firm"]))
        sides = (x.sort_values("year", kind="stable") for x in (asked, known))
        listed = pd.merge_asof(*sides, on="year", by="firm", direction="nearest")["assets"]
        assets = assets.fillna(listed.set_axis(asked.sort_values("year", kind="stable").index))
    logs = (
        np.log(assets.where(assets > 0)) - data.rows["x:log_assets"].iloc[data.losses["row"]].mean()
    )
    if logs.isna().all():
        return None
    if logs.isna().any():
        source.warn(f"{count(logs.isna().sum(), 'loss')} without assets are given the median's")
    if logs.abs().min() > _OTHER_UNITS:
        doubt(
            f"{source.name}: the assets of its firms are all over 100 times larger or smaller than"
            " those in the table of firms. Check that they are in the same units."
        )
    return logs.fillna(logs.median())


def _unlike_in_size(public: pd.Series, own: pd.Series) -> str | None:
    """The finding, if the two sets of amounts cannot be of like firms, whatever the bias."""
    if public.min() > 10 * own.max():
        return (
            f"they contradict the ledger. Even the smallest, {number(public.min())}, is over ten"
            f" times the ledger's largest, {number(own.max())}. Check their currency and units."
        )
    if len(own) >= FEWEST_PUBLIC and public.quantile(0.9) < own.quantile(0.9) / 2:
        return (
            "they contradict the ledger. Public losses should be the larger, but a tenth of them"
            f" pass {number(public.quantile(0.9))}, and a tenth of the ledger's"
            f" {number(own.quantile(0.9))}. Check their currency and units. If they are of smaller"
            " firms, capital may be too low: give their assets, or leave them out."
        )
    return None
