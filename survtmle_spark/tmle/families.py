"""The terms that several estimands share."""

from collections.abc import Callable

from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.ops import Ops
from survtmle_spark.tmle.spec import Variables
from survtmle_spark.tmle.targeting import in_each_arm
from survtmle_spark.tmle.terms import Combine, Family, Parameter, Term


def _arm_means(rows: Rows, ops: Ops) -> list[Term]:
    """The AIPW score of E[Q(k, W)], for each arm k."""
    return [Term(arm.q, ops.where(arm.has, 1 / arm.g, 0.0)) for arm in rows.arms]


def _on_the_exposed(rows: Rows, ops: Ops) -> list[Term]:
    """E[A (Q(A, W) − Q(0, W))] and ζ² = E[A²]. The representer is the paper's H."""
    a, (unexposed, exposed) = rows.exposure, rows.arms
    clever = ops.where(unexposed.has, -rows.more["mu"] / unexposed.g, a)
    return [Term(a * (exposed.q - unexposed.q), clever), Term(a * a)]


ARM_MEANS = Family("arms", _arm_means, in_each_arm(lambda rows: [(1.0, 1 / arm.g) for arm in rows.arms]))
# The effect on the exposed is the NPVI of a 0/1 exposure, so one family serves both.
ON_THE_EXPOSED = Family(
    "exposed",
    _on_the_exposed,
    in_each_arm(lambda rows: [(rows.more["mu"], 1 / rows.arms[0].g), (rows.exposure, 1.0)]),
    divides_by=lambda arm: arm == 0,
)


_SIDES = (lambda arm, reference: (arm, 1.0, 0.0)), (lambda arm, reference: (reference, 0.0, 1.0))


def against_reference(name: str, combine: Combine) -> Callable[[Variables], list[Parameter]]:
    """For `ARM_MEANS`: `combine` of each other arm's mean and the reference's."""

    def parameters(given: Variables) -> list[Parameter]:
        reference, *others = given.exposure.labels
        if len(others) == 1:
            return [Parameter(name, given.means(1, 0), combine, sides=_SIDES)]
        return [
            Parameter(
                f"{name}[{level} vs {reference}]",
                given.means(arm, 0),
                combine,
                (arm, 0),
                {"level": level},
                sides=_SIDES,
            )
            for arm, level in enumerate(others, 1)
        ]

    return parameters
