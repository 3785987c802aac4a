"""The models, and the parts that they share. A saved fit can name any model in `__all__`."""

from tailcycle.lazy import lazy_names

_HOMES = {
    "GJRGarch": "garch",
    "GPDTail": "gpd_tail",
    "LossFrequency": "loss_models",
    "LossModel": "loss_models",
    "LossSeverity": "loss_models",
    "RegimeSwitching": "regime_switching",
    "SGEDReturns": "skewed_returns",
    "SGTReturns": "skewed_returns",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
