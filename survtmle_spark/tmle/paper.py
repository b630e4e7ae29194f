"""The targeting of Bertail, Chambaz and Joly: one fluctuation for the ATE, an iterated tilt for NPVI."""

from dataclasses import dataclass

import numpy as np

from survtmle_spark.estimand import Fit, Targeted
from survtmle_spark.numeric.arrays import Array, effective_size
from survtmle_spark.tmle.targeting import fluctuation_step, moved

LEAST_PROPENSITY = 0.05  # of either arm
MOST_ITERATIONS = 7
_GRID_POINTS = 24
_SMALL = 0.1  # the mean of D, in standard errors, at which iteration stops


def error_factor(targeted: Targeted) -> float:
    """The paper's variance is se² = Σ_n / (n (1 − Γ_n)²)."""
    return float(1 / abs(1 - targeted.details.get("gamma_n", 0)))


def target_ate(fit: Fit) -> Targeted:
    """One fluctuation along H = (2A − 1) / g(A | W), and D = Q(1, W) − Q(0, W) − ψ + H (Y − Q(A, W))."""
    exposed = fit.exposure == 1
    clever = np.where(exposed, 1 / fit.g, -1 / (1 - fit.g))
    step, converged = fluctuation_step(fit, np.where(exposed, fit.q1, fit.q0), clever, 1.0)
    q0, q1 = moved(fit, fit.q0, -step / (1 - fit.g)), moved(fit, fit.q1, step / fit.g)
    term = q1 - q0 + clever * (fit.outcome - np.where(exposed, q1, q0))
    psi = float(fit.weight @ term)
    return Targeted(psi, term - psi, converged, {"gamma_n": 0.0, "iterations": 1})


@dataclass(frozen=True)
class _FiniteSupport:
    """A distribution of (W, A, Y) on finite supports, so that expectations are exact sums."""

    grid: Array  # the exposure's values; the first is 0
    mass: Array  # of each sampled row
    joint: Array  # grid × rows: P(A = a_k | W_i)
    q: Array  # grid × rows: Q(a_k, W_i)
    q_observed: Array  # Q(A_i, W_i)

    @property
    def zeta2(self) -> float:
        """ζ² = E[A²]."""
        return float(self.grid**2 @ self.joint @ self.mass)

    @property
    def psi(self) -> float:
        """ψ = E[A (Q(A, W) − Q(0, W))] / ζ²."""
        contrast = self.grid[:, None] * (self.q - self.q[0])
        return float(np.einsum("ki,ki->i", self.joint, contrast) @ self.mass) / self.zeta2

    def clever(self, a: Array) -> Array:
        """H = A − μ(W) 1{A = 0} / g(0 | W)."""
        return np.where(a == 0, -(self.grid @ self.joint) / self.joint[0], a)

    def d1(self, a: Array, q: Array) -> Array:
        """ζ² D1 = A (Q(A, W) − Q(0, W) − A ψ)."""
        return a * (q - self.q[0] - a * self.psi) / self.zeta2

    def influence(self, fit: Fit) -> Array:
        """D = D1 + D2, where ζ² D2 = (Y − Q(A, W)) H."""
        d2 = (fit.outcome - self.q_observed) * self.clever(fit.exposure) / self.zeta2
        return self.d1(fit.exposure, self.q_observed) + d2


def target_npvi(fit: Fit) -> Targeted:
    """Tilt the law until the weighted mean of D is small beside its standard error."""
    law, size = _initial_law(fit), effective_size(fit.weight)
    for iterations in range(MOST_ITERATIONS + 1):
        d = law.influence(fit)
        converged = bool(abs(fit.weight @ d) <= _SMALL * np.sqrt(fit.weight @ d**2 / size))
        if converged or iterations == MOST_ITERATIONS:
            break
        law = _updated(law, fit, d)
    gamma = 1 - float(fit.weight @ fit.exposure**2) / law.zeta2
    return Targeted(law.psi, d, converged, {"gamma_n": gamma, "iterations": iterations})


def _initial_law(fit: Fit) -> _FiniteSupport:
    grid, shares = _grid(fit)
    joint = np.vstack([1 - fit.g, fit.g * _tilted(grid, shares, fit.mu / fit.g)])
    grid = np.concatenate([[0.0], grid])
    at_observed = np.where(fit.exposure == 0, fit.q0, fit.q1)
    return _FiniteSupport(grid, fit.weight, joint, np.array([fit.outcome_at(a) for a in grid]), at_observed)


def _updated(law: _FiniteSupport, fit: Fit, d: Array) -> _FiniteSupport:
    """The law times 1 + tD, for the best t."""
    points = law.grid[:, None]
    d1, d1_observed = law.d1(points, law.q), law.d1(fit.exposure, law.q_observed)
    t = _best_tilt(d, fit.weight, np.array([d1.min(), d1.max(), d1_observed.min(), d1_observed.max()]))
    pull = t * float(fit.weight @ (fit.outcome - law.q_observed) ** 2) / law.zeta2
    tilt = 1 + t * d1
    joint = law.joint * tilt
    row_tilt = joint.sum(axis=0)
    return _FiniteSupport(
        law.grid,
        law.mass * row_tilt / (law.mass @ row_tilt),
        joint / row_tilt,
        law.q + pull * law.clever(points) / tilt,
        law.q_observed + pull * law.clever(fit.exposure) / (1 + t * d1_observed),
    )


def _grid(fit: Fit) -> tuple[Array, Array]:
    """Values off the exposure's reference, and their shares. Bins are narrow in the tail, where A² is."""
    exposed = fit.exposure != 0
    values, position = np.unique(fit.exposure[exposed], return_inverse=True)
    share = np.bincount(position, fit.weight[exposed]) / fit.weight[exposed].sum()
    if len(values) <= _GRID_POINTS:
        return values, share
    importance = (share + share * values**2 / (share @ values**2)) / 2
    bins = np.unique(
        ((importance.cumsum() - importance / 2) * _GRID_POINTS).astype(int), return_inverse=True
    )[1]
    mass = np.bincount(bins, share)
    return np.bincount(bins, share * values) / mass, mass


def _tilted(grid: Array, shares: Array, means: Array) -> Array:
    """For each row, the exponential tilt of the marginal law that has the row's mean."""
    scaled = (grid - shares @ grid) / (np.sqrt(shares @ (grid - shares @ grid) ** 2) or 1.0)

    def laws(tilts: Array) -> Array:
        logs = scaled[:, None] * tilts
        masses = shares[:, None] * np.exp(logs - np.maximum(logs[0], logs[-1]))
        return masses / masses.sum(axis=0)

    # All rows share one increasing map from tilt to mean, so a table inverts it.
    tilts = np.sinh(np.linspace(-4, 4, 801))
    return laws(np.interp(means, grid @ laws(tilts), tilts))


def _best_tilt(d: Array, weight: Array, others: Array) -> float:
    """The t that maximises Σ w log(1 + tD) while 1 + tD stays positive, on the grid too."""
    from scipy.optimize import brentq

    def slope(t: float) -> float:
        return float(weight @ (d / (1 + t * d)))

    sign = np.sign(slope(0.0))
    against = max(-(sign * d).min(), -(sign * others).min(), 1e-12 * np.abs(d).max())
    furthest = sign * 0.99 / against
    return float(
        furthest if slope(furthest) * sign > 0 else brentq(slope, 0.0, furthest, xtol=1e-9 / against)
    )
