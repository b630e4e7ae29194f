"""Coverage and estimated variance against n, for our two methods and the paper's own table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from survtmle_spark.simulation import published
from survtmle_spark.simulation.scenarios import Scenario
from survtmle_spark.simulation.statistics import coverage, estimated_n_variance

_COLOURS = {"default": "#0072b2", "paper": "#d55e00"}


def plot_study(done: Sequence[tuple[Scenario, pd.DataFrame]], path: Path) -> None:
    keys = list(dict.fromkeys((scenario.law, scenario.settings["design"]) for scenario, _ in done))
    figure = Figure(figsize=(max(2.1 * len(keys), 7), 5.4), layout="constrained")
    axes = figure.subplots(2, len(keys), sharex=True, sharey="row", squeeze=False)
    for key, (top, bottom) in zip(keys, axes.T, strict=True):
        bound = published.BOUND[key]
        top.set(title=f"law {key[0]}, {'flat' if key[1] == 'uniform' else key[1]} h", xscale="log")
        bottom.set_xlabel("n")
        for panel, target, printed in (
            (top, 0.95, published.COVERAGE[key]),
            (bottom, 1, np.divide(published.SIGMA_N[key], bound)),
        ):
            panel.axhline(target, color="black", linewidth=0.8)
            panel.plot(published.SIZES, printed, "x:", color="grey", label="the paper's table")
        for method, colour in _COLOURS.items():
            own = [(c, r) for c, r in done if c.study == method and (c.law, c.settings["design"]) == key]
            sizes = [scenario.settings["n"] for scenario, _ in own]
            for panel, statistic, unit in (
                ((top, coverage, 1.0), (bottom, estimated_n_variance, bound)) if own else ()
            ):
                values, errors = (
                    np.array([list(vars(statistic(records)).values()) for _, records in own]).T / unit
                )
                panel.errorbar(sizes, values, errors, fmt="o-", ms=4, color=colour, label=f"method: {method}")
    axes[0, 0].set_ylabel("coverage of 95% intervals")
    axes[1, 0].set_ylabel("estimated variance ÷ bound")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)
