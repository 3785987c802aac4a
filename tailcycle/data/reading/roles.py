"""Which column holds what: the usual names of each role."""

import re
import unicodedata
from collections.abc import Collection, Iterable

import pandas as pd

from tailcycle.data.reading.basel import CATEGORIES
from tailcycle.data.reading.labels import label_codes
from tailcycle.data.reading.numerals import filled
from tailcycle.data.reading.options import spell, spell_column
from tailcycle.data.reading.table import Table, count, listing, quote

# Names after a bar count only where the table has none from before it.
_NAMES = {
    "date": "date dates month yearmonth yyyymm ym period observationdate sasdate datadate caldt "
    "mthcaldt dlycaldt tradedate monthend datetime timestamp lossdate eventdate occurrencedate "
    "dateofloss dateofoccurrence accountingdate discoverydate reportdate datum fecha "
    "| quarter day time timeperiod | year fyear fiscalyear yr lossyear eventyear jahr | namesdate",
    "firm": "firm permno ticker symbol tic bank company institution firmid firmname bankname "
    "bankid | permco gvkey isin cusip sedol ric rssd rssdid entity security stock issuer "
    "| name companyname comnam conm",
    "return": "return returns ret mthret dlyret monthlyreturn dailyreturn totalreturn "
    "stockreturn simplereturn rendite | retx mthretx dlyretx "
    "| monthlyreturns dailyreturns totalreturns stockreturns simplereturns "
    "| logreturn logreturns logret lnret lnreturn returnlog retlog",
    "price": "adjclose adjustedclose adjprice adjustedprice closeadj totalreturnindex "
    "totreturnind totreturnindexgrossdvds totreturnindexnetdvds "
    "| price prices close closelast closeprice closingprice prc mthprc dlyprc pxlast "
    "| lastprice priceclose pxclose zamkniecie schluss schlusskurs cierre cloture dernier chiusura "
    "fechamento slotkoers kapanis закрытие 收盘 收盘价 終値 종가",
    "delisting": "dlret delret delistret dlstret delistingret delistingreturn delistingreturns "
    "delistreturn delistingtotalreturn | dlretx delretx",
    "sector": "sector | gicssector",
    "region": "region",
    "market_cap": "marketcap mktcap mcap marketvalue marketcapitalization marketcapitalisation "
    "mthcap",
    "amount": "amount loss losses lossamount grossloss grosslossamount grossamount "
    "| netloss netlossamount penalty penaltyamount fine claim claimamount betrag "
    "| cost totalcost totalloss",
    "business_line": "businessline businesslines baselbusinessline lineofbusiness bl lob",
    "event_type": "eventtype eventtypes baseleventtype losseventtype eventtypecategory et "
    "| eventcategory risktype",
    "assets": "assets totalassets assetstotal | asset at | bstotasset",
    "event": "eventid referenceidnumber "
    "| lossid lossref lossreference claimid claimnumber claimno | event incident",
    "every": "every everyyears oncein onceinyears onceevery returnperiod returnperiodyears",
    "experience": "experience experienceyears yearsofexperience",
}
_TIERS = {role: [set(tier.split()) for tier in names.split("|")] for role, names in _NAMES.items()}
_ROLE_OF = {name: role for role, tiers in _TIERS.items() for tier in tiers for name in tier}
_SYNONYMS = {"month": "date", "year": "date", "period": "date", "returns": "return"}
_UNIT = re.compile(
    r"[kmbt]?(usd|eur|gbp|chf|jpy|cny|dkk)[kmb]?|[kmb]|mn|mm|bn|mio|mln|mrd|tsd|(m|b)illions?"
    r"|thousands?|1?000+s?|in|pct|percent|bps"
)
# A Basel category's header may also name its level, its source, and whether it holds codes.
_AROUND_BASEL = (
    r"^(basel|orx)(i{2,3}|[23])?|(level|lvl)(1|i$|one)|l1|(category|name|code|desc\w*|1)"
)
_ID = r"(?:id|identifier|ref|reference|number|num|no|nr|nummer|key)"
_EVENT = r"(?:event|evt|incident|ereignis|evento|evenement|schadensfall)"
# Names that are put together in too many ways to list. They are as usual as the first above.
_PATTERNS = {
    "every": r"(?:every|oncein|onceevery|returnperiod)(?:quarter|month|week|day)s",
    "experience": r"experience(?:quarter|month|week|day)s",
    "event": rf"(?:loss|risk|op|oprisk|operational)*{_EVENT}{_ID}+|{_ID}(?:del?)?{_EVENT}",
    "delisting": r"(?:dl|delist\w*)(?:ret|returns?|rtn)|returns?(?:on|at|after)?delist(?:ing)?",
}
_CRSP = {"mthcaldt", "dlycaldt", "mthret", "dlyret", "dlret", "dlstcd", "shrcd", "exchcd"}
_CRSP_KEYS = {"permno", "mthcaldt", "dlycaldt"}  # tickers are reused, and change
_VALUES = ("return", "price")


def plain(name: str) -> str:
    """Return a header in lower case and without accents."""
    marked = unicodedata.normalize("NFKD", name.lower().replace("\u0131", "i"))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", marked))


def name_key(name: str) -> str:
    """Reduce a header to its words, without case or units: "Gross Loss (USD)" is grossloss."""
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[].*[)\]]", " ", name.lower()))
    return "".join(words[:1] + [word for word in words[1:] if not _UNIT.fullmatch(word)])


def basel_level(header: str) -> int:
    """Return the level of the Basel categories that a header names, or 0."""
    found = re.search(r"(?:level|lvl|(?<![a-z])l|(?<=line|type)l?)[\W_]*([123])", header.lower())
    return int(found[1]) if found else 0


def rank(header: str, role: str) -> int | None:
    """Return how usual a name of `role` this is, from 0; None if it is none."""
    key, tiers = plain(name_key(header)), _TIERS[role]
    place = next((i for i, tier in enumerate(tiers) if key in tier), None)
    if role in _PATTERNS and re.fullmatch(_PATTERNS[role], key):
        return 0
    if role not in CATEGORIES:
        return place
    if place is None and any(re.sub(_AROUND_BASEL, "", key) in tier for tier in tiers):
        place = len(tiers) + key.endswith("code")
    return place if place is None or basel_level(header) < 2 else place + 2 * len(tiers) + 2


def roles_among(names: Iterable[str]) -> set[str]:
    """Return the roles that these headers usually stand for."""
    return {_ROLE_OF[key] for key in map(plain, map(name_key, names)) if key in _ROLE_OF}


def is_crsp(headers: Iterable[str]) -> bool:
    """Recognise a table of CRSP's by its headers."""
    return not _CRSP.isdisjoint(header.lower() for header in headers)


def is_adjusted(name: str) -> bool:
    """Tell whether a price's header says that it allows for splits and dividends."""
    return name_key(name) in _TIERS["price"][0]


def chosen_columns(table: Table) -> dict[str, str]:
    """Return the `columns` option, under the roles' own names."""
    given = table.options.get("columns") or {}
    roles = (re.sub("[- ]", "_", str(role).strip().lower()) for role in given)
    names = (str(name).strip() for name in given.values())
    return {_SYNONYMS.get(role, role): name for role, name in zip(roles, names, strict=True)}


def check_roles(table: Table, roles: Collection[str]) -> None:
    """Refuse a role in the `columns` option that this kind of table does not have."""
    chosen = chosen_columns(table)
    for role in chosen:
        if role not in roles:
            raise table.error(f"{role!r} is not a role here; the roles are {', '.join(roles)}")
    if len({match_name(table, name) for name in chosen.values()}) < len(chosen):
        raise table.error("the columns option gives two roles to one column")


def match_name(table: Table, name: str) -> str:
    """Return the header that the user means by `name`, in any case."""
    headers = list(table.cells.columns)
    matches = [name] if name in headers else [h for h in headers if h.lower() == name.lower()]
    if len(matches) != 1:
        raise table.error(f"no column {quote(name)}; the columns are {listing(headers, 12)}")
    return matches[0]


def find(table: Table, role: str, ignore: Collection[str] = ()) -> str | None:
    """Return the header of the column that holds `role`. Of two that differ, the user is asked."""
    chosen = chosen_columns(table)
    if role in chosen:
        return match_name(table, chosen[role])
    if table.tidy and role in table.cells and role not in chosen.values():
        return role
    if table.saved and table.tidy:
        return None
    free = [h for h in table.cells if h.lower() not in {name.lower() for name in chosen.values()}]
    ranks = {h: place for h in free if h not in ignore and (place := rank(h, role)) is not None}
    if len(ranks) > 1:
        ranks = {header: ranks[header] for header in _not_empty(table, role, list(ranks))}
    candidates = [header for header, place in ranks.items() if place == min(ranks.values())]
    if table.publisher == "CRSP":
        candidates = [h for h in candidates if h.lower() in _CRSP_KEYS] or candidates
    if role == "firm" and candidates:
        candidates = _complete_names(table, candidates, free)
    return choose(table, role, candidates) if candidates else None


def choose(table: Table, role: str, candidates: list[str], remark: str = "") -> str:
    """Return the first of the columns that could hold `role`, and ask if the others differ."""
    first, cells = candidates[0], table.cells
    if all(cells[header].equals(cells[first]) for header in candidates[1:]):
        return first
    if role in _VALUES and first in table.repeated:
        raise table.error(
            f"duplicate columns: {quote(first)} is repeated, and no row above it says whose each"
            " is. Head each column with its firm's name"
        )
    advice = " or ".join(spell_column(role, header) for header in candidates[:4])
    if role in _VALUES and "firm" not in roles_among(table.headers):
        advice = f"{advice}. That keeps only one: if each is a firm, use {spell('layout', 'wide')}"
    named = " and ".join(map(quote, candidates[:12]))
    table.ask(f"the columns {named} could each be the {role}.{remark} Choose one with {advice}")
    return first


def _not_empty(table: Table, role: str, headers: list[str]) -> list[str]:
    """Pass over an empty column, and over returns or prices that another has far more of."""
    if role == "firm":
        return headers
    step = 1 + len(table.cells) // 20_000
    counts = {h: filled(table, table.cells[h].iloc[::step]).sum() for h in headers}
    least = max(counts.values()) / 2 if role in _VALUES else 0
    return [header for header in headers if counts[header] > least] or headers


def _complete_names(table: Table, candidates: list[str], free: list[str]) -> list[str]:
    """Prefer a column that names every row's firm to one with gaps, such as tickers."""
    others = [h for h in free if rank(h, "firm") is not None or name_key(h).endswith("name")]
    if len(others) < 2:
        return candidates
    codes = {header: label_codes(table, table.cells[header]) for header in others}
    whole = [header for header in others if (codes[header] >= 0).all()]
    if (best := [header for header in candidates if header in whole]) or not whole:
        return best or candidates
    own = codes[candidates[0]]
    gaps = f"{quote(candidates[0])} is empty in {count((own < 0).sum(), 'row')}"
    for header in whole:
        pairs = pd.DataFrame({"own": own, "other": codes[header]})[own >= 0].drop_duplicates()
        if pairs["own"].is_unique and pairs["other"].is_unique:
            table.say(f"{gaps}, so the firms are those of {quote(header)}")
            return [header]
    table.doubt(
        f"{gaps}. {quote(whole[0])} has no gaps, but does not match it one to one; if it names the"
        f" firms, use {spell_column('firm', whole[0])}"
    )
    return candidates


def require(table: Table, role: str, advice: str = "") -> str:
    """Return the header of a column that must be there."""
    if (header := find(table, role)) is None:
        raise table.error(missing_column(table, role) + advice)
    return header


def missing_column(table: Table, role: str) -> str:
    """Say that no column holds `role`, and how to name one."""
    what = "date (month or year)" if role == "date" else role
    return (
        f"no {what} column among {listing(map(quote, table.headers), 12)}. "
        f"Name it with {spell_column(role)}"
    )
