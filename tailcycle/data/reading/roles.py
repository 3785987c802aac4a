"""Which column holds what: the usual names of each role."""

import re
from collections.abc import Collection, Iterable

from tailcycle.data.reading.options import spell_column
from tailcycle.data.reading.table import Table, listing, quote

# Names after a bar count only where the table has none from before it.
_NAMES = {
    "date": "date dates month yearmonth yyyymm ym period observationdate sasdate datadate caldt "
    "mthcaldt dlycaldt tradedate monthend datetime timestamp lossdate eventdate occurrencedate "
    "dateofloss dateofoccurrence accountingdate discoverydate reportdate datum fecha "
    "| quarter day time timeperiod | year fyear fiscalyear yr lossyear eventyear jahr",
    "firm": "firm permno ticker symbol tic bank company institution firmid firmname bankname "
    "bankid | permco gvkey isin cusip sedol ric rssd rssdid entity security stock issuer "
    "| name companyname comnam conm",
    "return": "return returns ret mthret dlyret monthlyreturn dailyreturn totalreturn "
    "stockreturn simplereturn rendite | retx",
    "price": "adjclose adjustedclose adjprice adjustedprice closeadj totalreturnindex "
    "| price prices close closelast closeprice closingprice prc mthprc dlyprc pxlast",
    "sector": "sector | gicssector",
    "region": "region",
    "market_cap": "marketcap mktcap mcap marketvalue marketcapitalization marketcapitalisation "
    "mthcap",
    "amount": "amount loss losses lossamount grossloss grosslossamount grossamount "
    "| netloss netlossamount penalty penaltyamount fine claim claimamount betrag",
    "business_line": "businessline businesslines baselbusinessline lineofbusiness bl lob",
    "event_type": "eventtype eventtypes baseleventtype losseventtype eventtypecategory et "
    "| eventcategory risktype",
    "assets": "assets totalassets assetstotal | asset at",
    "every": "every everyyears oncein onceinyears onceevery returnperiod returnperiodyears",
    "experience": "experience experienceyears yearsofexperience",
}
_TIERS = {role: [set(tier.split()) for tier in names.split("|")] for role, names in _NAMES.items()}
_ROLE_OF = {name: role for role, tiers in _TIERS.items() for tier in tiers for name in tier}
_SYNONYMS = {"month": "date", "year": "date", "period": "date", "returns": "return"}
_UNIT = re.compile(
    r"[kmb]?(usd|eur|gbp|chf|jpy|cny|dkk)[kmb]?|[kmb]|mn|mm|bn|(m|b)illions?|thousands?|in|pct|percent"
)


def name_key(name: str) -> str:
    """Reduce a header to its words, without case or units: "Gross Loss (USD)" is grossloss."""
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[].*[)\]]", " ", name.lower()))
    return "".join(words[:1] + [word for word in words[1:] if not _UNIT.fullmatch(word)])


def roles_among(names: Iterable[str]) -> set[str]:
    """Return the roles that these headers usually stand for."""
    return {_ROLE_OF[key] for key in map(name_key, names) if key in _ROLE_OF}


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
    """Return the header of the column that holds `role`. Two candidates are an error."""
    chosen = chosen_columns(table)
    if role in chosen:
        return match_name(table, chosen[role])
    if table.tidy and role in table.cells and role not in chosen.values():
        return role
    taken = {name.lower() for name in chosen.values()}
    keys = {h: name_key(h) for h in table.cells if h.lower() not in taken and h not in ignore}
    for tier in _TIERS[role]:
        candidates = [header for header, key in keys.items() if key in tier]
        if len(candidates) > 1:
            raise table.error(
                f"the columns {' and '.join(map(quote, candidates))} could each be the {role}. "
                f"Choose one with {spell_column(role, candidates[0])}"
            )
        if candidates:
            return candidates[0]
    return None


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
