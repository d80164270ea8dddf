"""How a fold's cells are held out of a lattice fit."""

import numpy as np

from netfield.containers.field.blocks import block_of_site
from netfield.containers.field.maps import Maps
from netfield.formulas.design import Covariates
from netfield.lattice.cells import Missing, classify
from netfield.lattice.regressors import learn_regressors, time_as_category
from netfield.lattice.structure import Structure
from netfield.runtime.arrays import Mask

_TURNS = 5  # so that four fifths of a held-out map estimate its intercept


def held_in_turn(
    maps: Maps, held: Mask, structure: Structure, covariates: Covariates, missing: Missing
) -> list[Mask]:
    """Split whole maps into blocks of sites, if each map has coefficients of its own.

    With another map's intercept the centering is wrong, which hides the neighbors' gain.
    """
    unused = np.isnan(maps.states) | held
    if covariates is None or not (unused.all(axis=1) & held.any(axis=-1)).any():
        return [held]
    seen = classify(maps.states, [structure], missing).seen
    if True not in time_as_category(learn_regressors(maps, covariates, seen).encoding.recipe, maps):
        return [held]
    turn = block_of_site(maps.sites, _TURNS) % _TURNS
    return [held & (turn == each) for each in np.unique(turn)]
