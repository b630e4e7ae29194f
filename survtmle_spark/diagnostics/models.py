"""Whether the nuisance models and their targeting are good enough for the interval."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.nuisance.fitting import DEFAULT_LEARNER
from survtmle_spark.nuisance.second_stage import rests_on_network
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

NOT_CONVERGED = WarningKind(
    "not_converged",
    "The targeting step found no solution.",
    "Targeting did not converge{cap}, so the estimate may be biased.",
    "Look for poor overlap or extreme values.",
)
NOT_TARGETED = WarningKind(
    "not_targeted",
    "An `Estimand` of your own returns an influence curve whose weighted mean is not 0.",
    "The influence curve's weighted mean is not near 0, so the estimate is not targeted and may be biased.",
    "Move the predictions until it is.",
)
WRONG_MODELS = WarningKind(
    "wrong_models",
    "Many rows were scored with another learner than `auto`, whose models give a clearly different estimate.",
    "The chosen models differ from the default learner's, and leave a bias of about {bias:.2g} that more "
    "rows do not remove. The interval was widened by that much and may still miss.",
    "Use `learner: auto`.",
)
MODEL_ERROR = WarningKind(
    "model_error",
    "The estimate still drifts as the models get more rows, so much that the bias margin doubles "
    "the interval.",
    "Models fitted on {rows:,} rows are too rough for this precision: the estimate still drifts by "
    "{drift:.2g} as they get more, against a sampling error of {std_error:.2g}. The interval allows for "
    "that, and may still miss. {advice}",
    "Covariates that show the confounding more directly would help: `derive` can make them.",
)


def targeting_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    targeted = estimate.targeted
    shares = estimate.design.weight[estimate.subgroup.rows] * targeted.influence
    if not targeted.converged:
        iterations = targeted.details.get("iterations", 1)
        yield NOT_CONVERGED(cap=f" in {iterations} iterations" if iterations != 1 else "")
    elif estimate.spec.on_fit and abs(shares.sum()) > 0.5 * np.linalg.norm(shares):
        yield NOT_TARGETED()


def bias_warnings(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    sampling, remainders = estimate.variance.std_error, estimate.remainders
    if estimate.std_error <= 2 * sampling:
        return
    if DEFAULT_LEARNER in remainders and remainders[DEFAULT_LEARNER].bias_margin == estimate.bias_margin:
        yield WRONG_MODELS(bias=-remainders[DEFAULT_LEARNER].value)
        return
    setting, n = "n", run.sample.size
    if rests_on_network(estimate.fit.main.models):
        setting, n = "score_n", estimate.fit.sample.size
    rows = run.table.rows if run.table else 0
    # For the bias margin to come to half the sampling error, if it falls as slowly as 1 / √n.
    enough = float(f"{n * (2 * estimate.bias_margin / max(sampling, 1e-300)) ** 2:.2g}")
    advice = f"About {setting} = {enough:,.0f} would do."
    if enough > rows > 0:
        advice = f"Raise `{setting}` to use every row." if n < rows else "Every row is already used."
    yield MODEL_ERROR(rows=n, drift=estimate.bias_margin, std_error=sampling, advice=advice)
