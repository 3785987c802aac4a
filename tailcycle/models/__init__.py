"""The models, by family. A saved fit can name any model in `__all__`."""

from tailcycle.lazy import lazy_names

_HOMES = {
    "GJRGarch": "volatility.garch",
    "GPDTail": "returns.gpd",
    "GrowthModel": "growth.model",
    "LossFrequency": "losses.model",
    "LossModel": "losses.model",
    "LossSeverity": "losses.model",
    "RegimeSwitching": "regimes.switching",
    "ReturnModel": "returns.return_model",
    "SGEDReturns": "returns.sged",
    "SGTReturns": "returns.sgt",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
