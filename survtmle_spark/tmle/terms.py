"""An estimand is a smooth function of the means of some per-row terms, each made from one response.

For the mean under an arm, the term is the familiar AIPW score. The outcome regression is first targeted, so
that the terms' residual parts average 0 and the means are plug-in estimates (TMLE). The influence function
follows by the delta method. Terms are written in `Ops`, so an engine can sum them over the whole table.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.responses import Response
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.tmle.estimability import Check
from survtmle_spark.tmle.inference import Interval, Joint


@dataclass(frozen=True)
class Term:
    """A row's term is plug_in + representer · observed · (y − q)."""

    plug_in: Values
    representer: Values = None  # The Riesz representer, or clever covariate. None if y plays no part.


def untargeted(rows: Rows) -> tuple[Rows, bool]:
    return rows, True


@dataclass(frozen=True)
class Family:
    """The terms and the targeting that some estimands have in common."""

    name: str
    terms: Callable[[Rows, Ops], Sequence[Term]]
    target: Callable[[Rows], tuple[Rows, bool]] = untargeted  # It also says whether it converged.
    # Whether the terms divide by this arm's propensity score, and so need positivity for it.
    divides_by: Callable[[int], bool] = lambda arm: True

    # For terms that depend on the estimate itself. From rows on the driver, it makes a change of any rows.
    localise: Callable[[Rows], Callable[[Rows, Ops], Rows]] = lambda rows: lambda same, ops: same

    def values(self, rows: Rows, ops: Ops = NUMPY, *, plug_in: bool = True) -> list[Values]:
        """Each row's terms, or without `plug_in` only their residual parts."""
        residual = ops.settle({"residual": rows.observed * (rows.outcome - rows.own_q(ops))})["residual"]
        terms = self.terms(rows, ops)
        if not plug_in:
            return [residual * (0.0 if term.representer is None else term.representer) for term in terms]
        return [
            term.plug_in if term.representer is None else term.plug_in + term.representer * residual
            for term in terms
        ]


@dataclass(frozen=True)
class Mean:
    """The mean over the rows of one of a family's terms, for one response."""

    response: Response
    term: int


Combine = Callable[..., Sequence[float]]  # from some means to a value, followed by its derivative by each


@dataclass(frozen=True)
class Parameter:
    """What one row of the results estimates."""

    label: str
    means: tuple[Mean, ...]
    combine: Combine
    arms: tuple[int, ...] = (1, 0)  # that it needs rows of
    parts: Mapping[str, Any] = field(default_factory=dict)  # what the label is made of, for `details`
    outcome: str = ""  # its name in the results, if that is not the outcome's own
    # If it compares two arms: the functions of its means that give the arm's value and the reference's.
    sides: tuple[Combine, Combine] | None = None
    checks: tuple[Check, ...] = ()  # that a subgroup must pass to get an estimate, beside its estimand's
    interval: Callable[[Joint], Interval] | None = None  # where the delta method's would not do
    on_rows: Callable[[TermMeans], Parameter] | None = None  # if `combine` itself depends on the rows

    def at(self, means: Sequence[float] | Array) -> tuple[float, Array]:
        """Its value and its gradient, given the values of its means."""
        with np.errstate(all="ignore"):
            value, *gradient = self.combine(*np.asarray(means))
        return float(value), np.array(gradient)


class TermMeans:
    """A family's terms on some rows. Each response is targeted once, when it is first needed."""

    def __init__(self, family: Family, rows_of: Callable[[str], Rows]) -> None:
        self._family, self._rows_of = family, rows_of
        self._targeted: dict[str, tuple[Rows, list[Array], bool]] = {}

    def rows(self, response: Response) -> Rows:
        """The rows with this response's regression after targeting."""
        return self._target(response)[0]

    def values(self, mean: Mean) -> Array:
        return self._target(mean.response)[1][mean.term]

    def means(self, parameter: Parameter) -> Array:
        return np.array([self.rows(each.response).weight @ self.values(each) for each in parameter.means])

    def influence(self, parameter: Parameter, gradient: Array) -> Array:
        """The influence function, by the delta method."""
        weight = self.rows(parameter.means[0].response).weight
        found = np.zeros(len(weight))
        for at in np.flatnonzero(gradient):
            values = self.values(parameter.means[at])
            found += gradient[at] * (values - weight @ values)
        return found

    def residual_part(self, parameter: Parameter, gradient: Array) -> Array:
        """The part of the influence function that would still vary if covariates and exposure were fixed."""
        parts = zip(parameter.means, gradient, strict=True)
        return np.asarray(
            sum(
                slope * self._family.values(self.rows(each.response), plug_in=False)[each.term]
                for each, slope in parts
            )
        )

    def estimate(self, parameter: Parameter) -> Targeted:
        value, gradient = parameter.at(self.means(parameter))
        converged = all(self._target(each.response)[2] for each in parameter.means)
        return Targeted(value, self.influence(parameter, gradient), converged)

    def _target(self, response: Response) -> tuple[Rows, list[Array], bool]:
        if response.name not in self._targeted:
            rows = self._rows_of(response.name)
            moved, converged = self._family.target(self._family.localise(rows)(rows, NUMPY))
            self._targeted[response.name] = moved, self._family.values(moved), converged
        return self._targeted[response.name]


def quotient(top: float, bottom: float) -> tuple[float, float, float]:
    return top / bottom, 1 / bottom, -top / bottom**2


def identity(value: float) -> tuple[float, float]:
    return value, 1.0


def difference(one: float, other: float) -> tuple[float, float, float]:
    return one - other, 1.0, -1.0


def chained(outer: Combine, inner: Combine, size: int) -> Combine:
    """`outer` of the values that `inner` makes of each `size` means in turn, by the chain rule."""

    def combine(*means: float) -> list[float]:
        parts = [inner(*means[at : at + size]) for at in range(0, len(means), size)]
        value, *slopes = outer(*(part[0] for part in parts))
        return [
            value,
            *(slope * each for slope, part in zip(slopes, parts, strict=True) for each in part[1:]),
        ]

    return combine


@dataclass(frozen=True)
class MeanEstimates:
    """The estimates of a parameter's means. Inference needs only these, and not the fits that made them."""

    values: Array
    influence: Callable[[Array], Influence]  # of the linear combination of them that has these coefficients
