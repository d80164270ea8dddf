"""Score tests of what the panel models assume, from each subject's share of a statistic."""

import numpy as np
from scipy import special

from netfield.runtime.arrays import Floats

# The two findings that both models can make. {p} stands for the test and its p-value.
_FALSE = (
    "That makes unrelated sites look linked, so the effects may be false. Real effects that are "
    "not among the candidate pairs look the same."
)
SPEED = (
    f"Some subjects progress faster than others, beyond what the model explains ({{p}}). {_FALSE}"
)
PATTERN = (
    f"Subjects differ in which sites turn early, beyond what the model explains ({{p}}). {_FALSE}"
)

_MOST_CORRELATED = 500  # statistics; more are taken as uncorrelated, which they nearly are


def with_pvalue(finding: str, pvalue: float) -> str:
    return finding.replace("{p}", f"score test, p = {pvalue:.1g}")


def suspect_pattern(effect: Floats) -> Floats:
    """Return the pattern across sites of the hidden trait that could best mimic these effects.

    A trait makes two sites seem to act on each other both ways, by the product of their loadings.
    So this is the leading eigenvector of what each pair's two effects have in common. A score test
    does not correlate with the estimates, so it may take its direction from them. The largest
    loading is 1 in size.
    """
    common = (np.sign(effect) + np.sign(effect.T)) * np.minimum(np.abs(effect), np.abs(effect.T))
    pattern = np.linalg.eigh(common)[1][:, -1]
    return np.asarray(pattern * common.any() / np.abs(pattern).max())


def standard_scores(totals: Floats, shares: Floats) -> Floats:
    """Return sums over independent subjects in units of their standard deviations, were they 0."""
    spread = np.linalg.norm(shares, axis=0)
    return np.asarray(totals / np.where(spread > 1e-8, spread, np.inf))


def joint_pvalue(totals: Floats, shares: Floats, one_sided: bool = False) -> float:
    """Test that the (subjects, statistics) shares have mean zero; ``one_sided`` if there is one.

    The squares of the standard scores are summed, and the sum is set against the chi-squared law
    with its mean and variance (Satterthwaite 1946). That needs no inverse, so it holds with few
    subjects for each statistic.

    The shares are in units of one event. A total may be due to rare events that did not happen,
    which their spread cannot show, so half of it counts in the variance as such events.
    """
    spread = np.linalg.norm(shares, axis=0)
    scores = totals / np.sqrt(spread**2 + np.abs(totals) / 2 + 1e-100)
    used = spread > 1e-8
    if not used.any():
        return 1.0
    if one_sided:
        return float(special.ndtr(-scores[0]))
    scale, count = 1.0, int(used.sum())
    if count <= _MOST_CORRELATED:
        units = shares[:, used] / spread[used]
        squares = units**2
        # Each squared correlation, less what its own noise adds.
        excess = np.sum((units.T @ units) ** 2 - squares.T @ squares) + np.sum(squares**2)
        scale = max(float(excess) / count, 1.0)
    return float(special.chdtrc(count / scale, scores @ scores / scale))


def unexplained(
    shares: list[Floats], fitted: Floats, ridge: float = 0.0
) -> list[tuple[Floats, Floats]]:
    """Regress each array on the fitted scores; return the residuals' sums, and the residuals.

    A residual is smaller than its subject's error by the root of one less the leverage, so each
    is scaled up by that. The ``ridge`` is a prior's precision. Without it, the score of a parameter
    that only the prior holds, tiny and alike in all subjects, would explain any mean.
    """
    gram = fitted.T @ fitted + ridge * np.eye(fitted.shape[1])
    sizes = np.sqrt(gram.diagonal()) + 1e-100
    squares, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    basis = fitted / sizes @ (axes[:, squares > 1e-8] / np.sqrt(squares[squares > 1e-8]))
    inflation = np.maximum(1 - np.sum(basis**2, axis=1, keepdims=True), 1e-3) ** -0.5
    found = []
    for own in shares:
        residuals = own - basis @ (basis.T @ own)
        # What the parameters explain entirely leaves only rounding, as does what cannot vary.
        residuals *= np.sum(residuals**2, axis=0) > 1e-4 * np.sum(own**2, axis=0) + 1e-2
        found.append((residuals.sum(axis=0), residuals * inflation))
    return found
