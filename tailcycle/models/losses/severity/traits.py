"""The three ways in which one firm's losses can differ from another's."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tailcycle.models.losses.severity.law import SeverityLaw


class Trait(NamedTuple):
    """Its effects are on a log scale: of the losses, of their spread, or of the tail's weight."""

    firm_sd: float  # the prior mean of the sd of the firms' effects
    external_sd: float  # of the effect that all external losses share
    information: float  # about how much one loss tells of it
    words: tuple[str, str]  # for losses whose effect is low, and high


TRAITS = {
    "size": Trait(0.4, 0.6, 1 / 1.5**2, ("smaller", "larger")),
    "spread": Trait(0.1, 0.08, 2, ("less varied", "more varied")),
    "tail": Trait(0.12, 0.11, 0.1, ("lighter in the tail", "heavier in the tail")),
}


def traits_of(law: SeverityLaw, amounts: pd.Series) -> dict[str, Trait]:
    """Those that this law has, with the information that a loss like these gives."""
    # Truncation hides part of a shift in mu: the information is in the recorded spread.
    variance = np.log(amounts).var()
    size = TRAITS["size"]._replace(information=variance / max(variance, 1.5**2) ** 2)
    present = {"spread": law.spread_powers, "tail": law.by_event_type}
    return {"size": size} | {name: TRAITS[name] for name, has in present.items() if has}
