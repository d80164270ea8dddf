"""The search for a surface's variance, reach and nugget: its start, bounds and steps."""

import numpy as np
from scipy.linalg import eigh
from scipy.special import erfcx

from netfield.containers.field.sites import Sites
from netfield.lattice.surface.equations import ShapeScore
from netfield.runtime.arrays import Floats, Mask

_FIRST_VARIANCE, _VARIANCES = 0.15, (1e-4, 25.0)  # of the logit
_FIRST_REACH, _LEAST_REACH = 2.0, 0.7  # in spacings; a shorter one is no longer smooth
_LONGEST_STEPS = np.array([1.2, 0.4, 0.3])
_DAMPING = np.diag([0.07, 0.6, 1.0])  # information that matters only where the data have none
_MOST_EXPLAINED = 0.8  # the share of the information that the coefficients may take
_CLEAR_NUGGET = 2.33  # standard errors: the 1% level


class ShapeSearch:
    """Newton's method in log variance, log reach and nugget; a step halves when it turns back.

    Lasting differences between single sites would pass for a rough surface, and so count against
    spread. They get a variance of their own, the nugget, once `admit_nugget` finds them.
    """

    def __init__(self, sites: Sites, one_coupled_map: bool) -> None:
        # In one map, nothing tells a rough surface from the coupling of neighbors.
        first = _FIRST_REACH * sites.spacing
        least = first if one_coupled_map else _LEAST_REACH * sites.spacing
        widest = max(np.ptp(sites.coords[~sites.strays], axis=0).max() / 2, first)
        bounds = [*np.log([_VARIANCES, (least, widest)]), (0, _VARIANCES[1])]
        self._low, self._high = np.transpose(bounds)
        self._first = self._point = np.append(np.log([_FIRST_VARIANCE, first]), 0.0)
        self._limits, self._last = _LONGEST_STEPS, np.zeros(3)
        self._has_nugget, self._evidence = False, 0.0
        self.added_covariance = np.zeros((0, 0))  # of the coefficients, from the shape's error
        self.added_variance = 0.0  # of the surface at a site, likewise

    @property
    def shape(self) -> list[float]:
        """The variance, the reach and the nugget."""
        return [*np.exp(self._point[:2]).tolist(), float(self._point[2])]

    def advance(self, at: ShapeScore) -> Floats:
        """Take a step, and return how far it will move the coefficients."""
        slopes, information, explained = at.slopes, at.information + _DAMPING, at.explained

        def inverse(free: Mask) -> Floats:
            """Invert the information about some of the three, net of the coefficients'."""
            block, result = np.ix_(free, free), np.zeros((3, 3))
            if free.any():
                share = eigh(explained[block], information[block], eigvals_only=True)[-1]
                taken = explained[block] * _MOST_EXPLAINED / max(share, _MOST_EXPLAINED)
                result[block] = np.linalg.inv(information[block] - taken)
            return result

        free = np.where(at.score < 0, self._point > self._low, self._point < self._high)
        if not self._has_nugget:
            row = inverse(np.append(free[:2], True))[2]
            self._evidence, free[2] = row @ at.score / np.sqrt(row[2]), False
        doubt = inverse(free)
        turn, before = doubt @ at.score, self._point
        shorter = np.minimum(self._limits, np.abs(self._last)) / 2
        longer = np.minimum(1.2 * self._limits, _LONGEST_STEPS)
        self._limits = np.where(turn * self._last < 0, shorter, longer)
        step = np.clip(turn, -self._limits, self._limits)
        self._point = np.clip(before + step, self._low, self._high)
        self._last, self.added_covariance = self._point - before, slopes @ doubt @ slopes.T
        self.added_variance = float(np.mean(np.sum(at.moves @ doubt * at.moves, axis=1)))
        return np.asarray(np.abs(slopes) @ np.abs(self._last))

    def admit_nugget(self) -> bool:
        """At the end of a search, start again if there is clearly a nugget, and say so."""
        if self._has_nugget or self._evidence < _CLEAR_NUGGET:
            return False
        self._point = self._first + np.array([0, 0, _LONGEST_STEPS[2]])
        self._has_nugget, self._limits, self._last = True, _LONGEST_STEPS, np.zeros(3)
        return True


def mean_variance(variance: float, at: ShapeScore) -> float:
    """Return the mean of the variances that the data allow, under a flat prior above 0.

    On a small field the estimate is often near 0, and would leave the surface without any error.
    """
    information = at.information[0, 0]
    net = max(information - at.explained[0, 0], (1 - _MOST_EXPLAINED) * information, 1e-12)
    error = variance / np.sqrt(net)
    rise = error * np.sqrt(2 / np.pi) / erfcx(-min(variance / error, 20.0) / np.sqrt(2))
    return float(variance + min(rise, 1.0))
