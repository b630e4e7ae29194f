"""The built-in estimands. Each is one file, named after it, that holds a `SPEC`."""

from importlib import import_module

from survtmle_spark.estimand import BUILT_IN
from survtmle_spark.tmle.spec import EstimandSpec

SPECS: dict[str, EstimandSpec] = {name: import_module(f"{__name__}.{name}").SPEC for name in BUILT_IN}
