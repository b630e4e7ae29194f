"""The terms of a GLM, from a formula or by default."""

from __future__ import annotations

import functools
import itertools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survtmle_spark.errors import SettingsError, nearest
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array

_FUNCTIONS = {"log1p": np.log1p, "sqrt": np.sqrt}  # beside those that formulaic knows


@dataclass(frozen=True)
class Centred:
    name: str
    centre: float = 0.0

    def values(self, features: Features) -> Any:
        return features.columns[self.name] - self.centre


@dataclass(frozen=True)
class Transformed:
    """One column of a factor such as I(age**2) or a spline. formulaic evaluates it."""

    spec: Any
    index: int
    names: tuple[str, ...]  # the columns that it may read

    def values(self, features: Features) -> Any:
        with np.errstate(all="ignore"):
            matrix = self.spec.get_model_matrix(_frame(features, self.names), context=_FUNCTIONS)
        return np.asarray(matrix, dtype=float)[:, self.index]


@dataclass(frozen=True)
class FormulaTerm:
    """A product of numbers, with one coefficient for each combination of the categories' levels."""

    numbers: tuple[Centred | Transformed, ...] = ()
    categories: tuple[str, ...] = ()

    def product(self, features: Features) -> Any:
        values = [factor.values(features) for factor in self.numbers]
        return functools.reduce(operator.mul, values) if values else 1.0

    def level(self, features: Features) -> Any:
        level = features.columns[self.categories[0]]
        for name in self.categories[1:]:
            level = features.columns[name] + level * len(features.levels[name])
        return level

    def width(self, features: Features) -> int:
        return int(np.prod([len(features.levels[name]) for name in self.categories]))

    def times(self, other: FormulaTerm) -> FormulaTerm:
        return FormulaTerm(self.numbers + other.numbers, self.categories + other.categories)


def main_terms(features: Features, crossed_with: str | None = None) -> list[FormulaTerm]:
    """The intercept and each column, and their products with the column `crossed_with`."""
    terms = [
        FormulaTerm(),
        *(_centred(name, features) for name in features.informative if name != crossed_with),
    ]
    if crossed_with is None:
        return terms
    return terms + [term.times(_plain(crossed_with, features)) for term in terms]


def formula_terms(formula: str, features: Features) -> list[FormulaTerm]:
    """The terms right of the tilde. There is always an intercept."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed: Any = Formula(formula)
        terms = [FormulaTerm()]
        for term in getattr(parsed, "rhs", parsed):
            factors = [
                _expand(each, features) for each in term.factors if each.eval_method.value != "literal"
            ]
            for choice in itertools.product(*factors) if factors else ():
                terms.append(FormulaTerm())
                for part in choice:
                    terms[-1] = terms[-1].times(part)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise SettingsError(f"The formula {formula!r} cannot be used: {reason}") from None
    return terms


def _plain(name: str, features: Features) -> FormulaTerm:
    return FormulaTerm(categories=(name,)) if name in features.levels else FormulaTerm((Centred(name),))


def _centred(name: str, features: Features) -> FormulaTerm:
    """Uncentred, the product of a timestamp and the exposure would look collinear with the exposure."""
    if name in features.levels:
        return _plain(name, features)
    return FormulaTerm((Centred(name, float(np.mean(features.columns[name]))),))


def _expand(factor: Any, features: Features) -> list[FormulaTerm]:
    from formulaic import model_matrix

    code = factor.expr
    name = (
        code[2:-1].strip("`") if code.startswith("C(") and code[2:-1].strip("`") in features.levels else code
    )
    if name in features.columns:
        return [_plain(name, features)]
    if factor.eval_method.value == "lookup":
        raise SettingsError(
            f"A formula names {name!r}, which is not among this model's columns. "
            f"{nearest(name, features.columns)}"
        )
    names = tuple(each for each in features.columns if each in code)
    with np.errstate(all="ignore"):
        matrix = model_matrix(
            f"0 + {{{code}}}", _frame(features, names), na_action="ignore", context=_FUNCTIONS
        )
    return [FormulaTerm((Transformed(matrix.model_spec, at, names),)) for at in range(matrix.shape[1])]


def _frame(features: Features, names: tuple[str, ...]) -> pd.DataFrame:
    def column(name: str, values: Array) -> Array:
        return np.array(features.levels[name], dtype=object)[values] if name in features.levels else values

    return pd.DataFrame({name: column(name, features.columns[name]) for name in names}, range(features.size))
