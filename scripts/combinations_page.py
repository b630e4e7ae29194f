"""The manual's table of which estimand works with which feature, from what the estimands declare."""

from survtmle_spark.estimands import SPECS
from survtmle_spark.settings.checks import CONFLICTS

KINDS = {
    "two": "two values",
    "levels": "levels",
    "dosed": "a number often at its reference",
    "continuous": "any number",
    "cohorts": "one that starts, in a panel",
}


def listed(names, last="and"):
    *others, final = (f"`{name}`" for name in names)
    return f"{', '.join(others)} {last} {final}" if others else final


def combinations():
    """The page's text, the table's header and rows, and the text after it."""
    shared = frozenset.intersection(*(each.supports for each in SPECS.values()))
    alike = {}
    for spec in SPECS.values():
        alike.setdefault((spec.kinds, spec.supports), []).append(spec.name)
    rows = [
        (listed(names), "; ".join(KINDS[kind] for kind in kinds), listed(sorted(supports - shared)))
        for (kinds, supports), names in alike.items()
    ]
    before = (
        f"Every estimand works on both engines, with {listed(sorted(shared))}, and as the table says. "
        "Any other combination is refused. Every pair is tested on a table with a known answer."
    )
    after = [
        f"- {listed(these)} do not work with {listed(those, 'or')}: {reason}."
        for these, those, reason in CONFLICTS
    ]
    after.append(
        "- `propensity` needs an exposure with arms, and `heterogeneity` one with two values or levels."
    )
    return before, (("estimand", "exposure", "also works with"), rows), "\n".join(after)
