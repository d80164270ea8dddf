"""Worlds of yearly maps, for the lattice model. The finding is spread: ``past_neighbors``."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.special import expit

import netfield as nf
from bench.worlds.results import at_most, calibrated, under
from bench.worlds.runner import World, effect_findings, of_fit

SIDE, YEARS = 30, 8
FOUR_NEAREST = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
SHAPES = [nf.neighbors.ellipse(a, b) for a in (1, 2, 3) for b in (1, 2, 3)]


def field(rng, spread=0.0, soil=0.0, frailty=0.0, cumulative=False, sensitivity=1.0):
    """Maps with a lasting smooth surface, lasting site effects, and spread from four neighbors."""
    smooth = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5, mode="wrap")
    level = -2 + soil * smooth / smooth.std() + frailty * rng.normal(size=smooth.shape)
    maps = [rng.random(level.shape) < expit(level)]
    for _ in range(YEARS - 1):
        near = ndimage.convolve(maps[-1].astype(float), FOUR_NEAREST, mode="constant")
        new = rng.random(level.shape) < expit(level + maps[-1] + spread * near)
        maps.append(new | (maps[-1] & cumulative))
    seen = np.reshape(maps, (YEARS, -1)) & (rng.random((YEARS, SIDE**2)) < sensitivity)
    return nf.Field(seen, np.argwhere(np.ones((SIDE, SIDE))))


def analyze(model, data, truth, rng, search=False):
    if search:
        fit = model.search(data, SHAPES, past_neighbors=SHAPES, progress=False).best
    else:
        fit = model.fit(data, rng=rng, progress=False)
    findings = effect_findings(fit, "past_neighbors", fit.pvalues["past_neighbors"], truth)
    return of_fit(fit, findings, rng)


def world(name, description, targets=(), search=False, **settings):
    # Missed cases seem to recover, so a user could not call such maps absorbing.
    absorbing = settings.get("cumulative", False) and "sensitivity" not in settings
    model = partial(
        nf.LatticeAutologistic, past_neighbors=nf.neighbors.cross(1, 1), absorbing=absorbing
    )
    data, truth = partial(field, **settings), settings.get("spread", 0.0)
    targets = [at_most("Silent", 0.15), *targets]
    return World(name, description, data, model, truth, partial(analyze, search=search), targets)


def both(name, description, targets=(), **settings):
    """A world in which cases come and go, and one in which they stay."""
    cumulative = "The same, but a case stays a case."
    return [
        world(name, description, targets, **settings),
        world(f"{name}, cumulative", cumulative, targets, cumulative=True, **settings),
    ]


WORLDS = [
    *both("no spread", "Right model: independent sites."),
    *both("spread", "Right model: each neighbor adds 0.3.", calibrated(0.15), spread=0.3),
    *both(
        "soil",
        "A lasting surface of SD 0.6, smoothed over 1.5 sites.",
        [under("Null mean", 0.12)],
        soil=0.6,
    ),
    *both("soil and spread", "Soil, and spread of 0.3.", calibrated(0.15), soil=0.6, spread=0.3),
    *both("frailty", "Independent lasting effects of sites, of SD 1.", frailty=1.0),
    *both("detection", "30% of the cases on a map are missed.", sensitivity=0.7),
    *both("detection and spread", "Missed cases, and spread of 0.3.", sensitivity=0.7, spread=0.3),
    *both(
        "search",
        "Independent sites. The fit is the best of a search over nine ellipses for the present "
        "and nine for the past.",
        [at_most("Unwarned", 0.07)],
        search=True,
    ),
]
