"""An estimand is a smooth function of the means of some per-row terms.

The outcome's regression is first targeted, so that the terms' residual parts average 0 and the means are
plug-ins. The terms are written in `Ops`, so an engine can sum the same ones over every row of the table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values


@dataclass(frozen=True)
class Term:
    """A row's term is plug_in + representer · observed · (y − q)."""

    plug_in: Values
    representer: Values = None  # None if the term does not depend on the outcome


def untargeted(rows: Rows) -> tuple[Rows, bool]:
    return rows, True


@dataclass(frozen=True)
class Family:
    """The terms and the targeting that some estimands have in common."""

    name: str
    terms: Callable[[Rows, Ops], Sequence[Term]]
    target: Callable[[Rows], tuple[Rows, bool]] = untargeted  # also says whether it converged
    divides_by: Callable[[int], bool] = lambda arm: (
        True
    )  # whether the terms need this arm's chance to be off 0

    def values(self, rows: Rows, ops: Ops = NUMPY) -> list[Values]:
        residual = ops.settle({"residual": rows.observed * (rows.outcome - rows.own_q(ops))})["residual"]
        return [
            term.plug_in if term.representer is None else term.plug_in + term.representer * residual
            for term in self.terms(rows, ops)
        ]


@dataclass(frozen=True)
class Parameter:
    """One row of the results."""

    label: str
    terms: tuple[int, ...]  # which of the family's
    combine: Callable[..., Sequence[float]]  # from their means to the value and its derivative by each
    arms: tuple[int, ...] = (1, 0)  # that it needs rows of
    parts: Mapping[str, Any] = field(default_factory=dict)  # what the label is made of, for `details`


@dataclass(frozen=True)
class TermMeans:
    """A family's terms on targeted rows."""

    rows: Rows
    values: Sequence[Array]
    means: Array
    converged: bool

    def of(self, parameter: Parameter) -> Targeted:
        """By the delta method."""
        with np.errstate(all="ignore"):
            value, *gradient = parameter.combine(*self.means[list(parameter.terms)])
        centred = (self.values[term] - self.means[term] for term in parameter.terms)
        influence = sum(slope * each for slope, each in zip(gradient, centred, strict=True))
        return Targeted(float(value), np.asarray(influence), self.converged)


def targeted_means(family: Family, rows: Rows) -> TermMeans:
    moved, converged = family.target(rows)
    values = family.values(moved)
    return TermMeans(moved, values, np.array([rows.weight @ each for each in values]), converged)


def quotient(top: float, bottom: float) -> tuple[float, float, float]:
    return top / bottom, 1 / bottom, -top / bottom**2
