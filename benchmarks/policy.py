"""The targeting rule on tables whose true effects are known.

python -m benchmarks.policy [--runs 100] [--rows 4000] [--learner glm] [--law NAME]

A rule's true advantage is worked out on new rows, against the single arm that the run names.
"""

import argparse
import logging
from collections.abc import Callable

import numpy as np
import pandas as pd

from survtmle_spark import estimate

COST = 1.0
# Each law gives the effects of the arms beside the reference, and the number of clusters.
LAWS: dict[str, tuple[Callable[[np.ndarray], list[np.ndarray | float]], int]] = {
    "constant": (lambda w: [1.2], 0),
    "constant_at_cost": (lambda w: [COST], 0),
    "constant_levels": (lambda w: [1.2, 1.5], 0),
    "constant_clusters": (lambda w: [1.3], 100),
    "varying": (lambda w: [1.1 + 0.4 * w[0]], 0),
    "varying_levels": (lambda w: [1.1 + 0.5 * w[0], 0.7 + 1.0 * (w[1] > 0)], 0),
}


def table(law: str, rows: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Also returns arms × rows of the effects less the cost. In a cluster, a third covariate is shared."""
    effects, clusters = LAWS[law]
    w, cluster = (
        rng.normal(size=(4, rows)),
        rng.integers(clusters, size=rows) if clusters else np.arange(rows),
    )
    w[2:] = w[2:, cluster]
    net = np.array([np.zeros(rows), *(each - COST + np.zeros(rows) for each in effects(w))])
    pull = np.outer(np.arange(len(net)), 0.4 * w[0] - 0.3 * w[2])
    arm = np.argmax(pull + rng.gumbel(size=net.shape), axis=0)
    y = net[arm, np.arange(rows)] + (arm > 0) * (COST + 0.5 * w[3] * bool(clusters)) + w[:3].sum(axis=0)
    columns = {"arm": arm, "y": y + rng.normal(size=rows), "cluster": cluster}
    return pd.DataFrame(columns | {"w0": w[0], "w1": w[1], "w2": w[2]}), net


def one_run(law: str, run: int, rows: int, learner: str) -> dict[str, float]:
    rng = np.random.default_rng([list(LAWS).index(law), run])
    question = {"exposure": "arm", "outcome": "y", "covariates": ["w0", "w1", "w2"], "categorical": "arm"}
    question |= {"cluster": "cluster"} if LAWS[law][1] else {}
    result = estimate(table(law, rows, rng)[0], **question, reference=0, cost=COST, learner=learner, seed=run)
    policy, (new, net) = result.details["who_gains"]["policy"], table(law, 50_000, rng)
    best, means = result.effect_model.predict(new)["best"].to_numpy(), net.mean(axis=1)
    value = net[best, np.arange(len(best))].mean()
    found = {"the best single arm": np.ptp(best) == 0 and means[best[0]] == means.max()}
    for name, truth in (("value", value), ("advantage", value - means[int(policy["single_arm"])])):
        if name in policy:
            found[f"{name} covered"] = policy[name]["ci_lower"] <= truth <= policy[name]["ci_upper"]
            found[f"{name} overstated"] = truth < policy[name]["ci_lower"]
    return {name: float(each) for name, each in found.items()} | {"regret": net.max(axis=0).mean() - value}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=4_000)
    parser.add_argument("--learner", default="glm")
    parser.add_argument("--law", choices=list(LAWS), action="append")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for law in options.law or LAWS:
        runs = pd.DataFrame(one_run(law, run, options.rows, options.learner) for run in range(options.runs))
        print(
            law,
            *(f"{name}: {each.mean():.3f} of {each.count()}" for name, each in runs.items()),
            sep="; ",
            flush=True,
        )


if __name__ == "__main__":
    main()
