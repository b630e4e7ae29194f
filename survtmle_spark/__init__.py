"""Causal effects with confidence intervals on very large tables."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from survtmle_spark.errors import DataError, SettingsError, SurvtmleError
from survtmle_spark.estimand import Estimand, Fit, Targeted

if TYPE_CHECKING:
    from survtmle_spark.api import draw_sample, estimate, estimate_from_sample, read_results
    from survtmle_spark.effect_model import EffectModel, load_effect_model
    from survtmle_spark.result import Result

__version__ = "0.3.0"
__all__ = [
    "DataError",
    "EffectModel",
    "Estimand",
    "Fit",
    "Result",
    "SettingsError",
    "SurvtmleError",
    "Targeted",
    "draw_sample",
    "estimate",
    "estimate_from_sample",
    "load_effect_model",
    "read_results",
]
_MODULES = {"Result": "result", "EffectModel": "effect_model", "load_effect_model": "effect_model"}


def __getattr__(name: str) -> Any:
    """numpy and pandas load on first use, so that `survtmle --help` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"survtmle_spark.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
