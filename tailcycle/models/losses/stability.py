"""How far capital moves under other laws, other tails, and without the largest losses."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from tailcycle.data.censoring import censored
from tailcycle.evaluation.scores import difference
from tailcycle.inference.draws import summarise
from tailcycle.inference.priors import PriorSpec
from tailcycle.machine import in_threads
from tailcycle.models.losses.choice import named_laws
from tailcycle.models.losses.free_tail import FreeTail
from tailcycle.models.losses.laws import Lognormal
from tailcycle.models.losses.ledger import FEWEST_LOSSES
from tailcycle.models.losses.refitting import Refitter, Variant
from tailcycle.models.losses.severity import Sizes
from tailcycle.models.losses.splice import Spliced
from tailcycle.models.losses.structure import Structure
from tailcycle.models.terms.effect import Values
from tailcycle.risk.compound import Compound
from tailcycle.wording import number, percent


def stability_table(
    refitter: Refitter,
    year: Callable[[Sizes, Values], Compound],
    level: float,
    interval: float,
    priors: Mapping[str, PriorSpec],
    seed: int,
    *,
    rough: bool,
) -> pd.DataFrame:
    """Like is compared with like: draws that are too `rough` for that are sampled again too."""
    structure = refitter.structure
    assert structure.sizes
    itself = Variant("none", f"as fitted: {structure.sizes.law}", structure.sizes.law)
    base = refitter.refit(itself, priors, seed) if rough else (structure.sizes, refitter.p)
    fitted = refitter.scores(*base)

    def row(variant: Variant) -> dict[str, Any]:
        refit = base if variant is itself else refitter.refit(variant, priors, seed)
        own, (score, error) = (
            year(*refit),
            difference(refitter.scores(*refit), fitted, refitter.weights),
        )
        capital = own.quantiles([level], own.resolution([level], rough=True)).value_at_risk
        return (
            {"change": variant.change, "variant": variant.name, "level": level}
            | summarise(capital[:, 0, 0], interval)
            | ({} if variant.dropped else {"score": score, "score_se": error})
        )

    table = pd.DataFrame(in_threads(row, [itself, *_variants(structure)]))
    return table.astype(dict.fromkeys(["median", "lower", "upper"], float))


def _variants(structure: Structure) -> Iterator[Variant]:
    sizes, losses = structure.sizes, structure.design.data.losses
    assert sizes
    for kind in named_laws().values():
        if type(sizes.law) is not kind:
            yield Variant("law", str(kind()), kind())
    for share in (0.2, 0.05):
        yield Variant("tail", f"free tail from about the top {percent(share)}", FreeTail(share))
    body = sizes.law.body if isinstance(sizes.law, Spliced) else None
    for share in (0.2, 0.1, 0.05) if body else (0.1,):
        limit = float(losses["amount"].quantile(1 - share))
        above = (losses["amount"] > limit) & ~censored(losses)
        if above.sum() >= FEWEST_LOSSES and limit > structure.design.data.highest_threshold:
            yield Variant("tail", f"GPD above {number(limit)}", Spliced(body or Lognormal(), limit))
    for count, name in ((1, "the largest loss"), (3, "the three largest")):
        if len(losses) - count >= FEWEST_LOSSES:
            yield Variant("losses", f"without {name}", sizes.law, count)
