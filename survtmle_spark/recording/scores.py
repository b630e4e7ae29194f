"""The table of `scores_output`: what the nuisance models say of each evaluated row."""

import numpy as np
import pandas as pd

from survtmle_spark.analyses.saved_model import column_names
from survtmle_spark.learners.features import unused_name
from survtmle_spark.tmle.run import Run


def scores_of(run: Run) -> pd.DataFrame:
    """A column whose name the `id` has taken gets an underscore at its end."""
    overall = [each for each in run.estimates if each.subgroup.name is None]
    fit, labels = overall[0].fit, [each.parameter.label for each in overall]
    arms, design, ids = fit.rows.arms, fit.sample.design, fit.sample.drawn.whole_rows
    assert ids is not None
    columns = {}
    if len(arms) == 1:
        columns["prediction"] = arms[0].q
    elif len(arms) == 2:
        columns = {
            "propensity": arms[1].g,
            "prediction_unexposed": arms[0].q,
            "prediction_exposed": arms[1].q,
        }
    else:
        levels = fit.exposure.labels
        columns |= zip(column_names("propensity", levels), (each.g for each in arms), strict=True)
        columns |= zip(column_names("prediction", levels), (each.q for each in arms), strict=True)
    names = ["influence"] if len(overall) == 1 else column_names("influence", labels)
    for name, each in zip(names, overall, strict=True):
        columns[name] = each.influence.values * (np.nan if each.why_not_estimable else 1)
    # A counted row may have been split among the folds. Its pieces are averaged.
    weight, table = design.by_drawn_row(design.weight), ids.iloc[design.drawn].reset_index(drop=True)
    if design.unit is not None:
        columns = {name: design.by_drawn_row(design.weight * each) / weight for name, each in columns.items()}
    taken = {name.lower() for name in run.plan.id}
    return table.assign(
        **{unused_name(name, taken): each for name, each in (columns | {"weight": weight}).items()}
    )
