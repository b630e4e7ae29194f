import numpy as np
import pytest
from scipy import stats

from survtmle_spark.tmle.inference import Remainder, all_equal, critical_value, joint_level, p_value


def test_few_clusters_get_students_t():
    assert critical_value(0.95, 9) == pytest.approx(2.262157)
    assert p_value(2.262157, 1.0, 9) == pytest.approx(0.05)


def test_for_independent_estimates_the_test_is_cochrans_q():
    values, variances = np.array([1.0, 2.0, 4.0]), np.array([1.0, 0.5, 2.0])
    q = np.sum((values - np.average(values, weights=1 / variances)) ** 2 / variances)
    assert all_equal(values, np.diag(variances)) == pytest.approx(
        {"statistic": q, "df": 2, "p_value": stats.chi2.sf(q, 2)}
    )


@pytest.mark.parametrize(("correlation", "critical"), [(0.0, 2.388), (0.5, 2.349), (1.0, 1.96)])
def test_three_intervals_hold_together_at_sidaks_and_dunnetts_values(correlation, critical):
    covariance = 4 * (correlation + (1 - correlation) * np.eye(3))
    assert critical_value(joint_level(covariance, 0.95, seed=1)) == pytest.approx(critical, abs=0.015)


def test_a_drift_within_its_noise_widens_nothing():
    assert [Remainder(value, 9.0).bias_margin for value in (-2.0, 5.0, float("nan"))] == [0, 4, 0]
