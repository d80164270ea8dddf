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
) -> list[tuple[Mask, Mask]]:
    """Return, for each fit that a fold needs, the cells to score and those to leave out.

    A map that has coefficients of its own is held out in blocks of sites. With another map's
    intercept the centering would be wrong, which hides the neighbors' gain. It borrows one only
    if what is left of it is all alike, and so gives none.
    """
    if covariates is None or len(maps.times) == 1:
        return [(held, held)]
    cells = classify(maps.states, [structure], missing)
    recipe = learn_regressors(maps, covariates, cells.seen).encoding.recipe
    if True not in time_as_category(recipe, maps):
        return [(held, held)]
    parts = [held]
    if (np.all(np.isnan(maps.states) | held, axis=1) & held.any(axis=1)).any():
        turn = block_of_site(maps.sites, _TURNS) % _TURNS
        parts = [held & (turn == each) for each in np.unique(turn)]

    def left_out(part: Mask) -> Mask:
        rest = cells.term & ~maps.sites.to_sorted(part[structure.memory :])
        ones = cells.lagged(0)
        is_alike = ~((rest & ones).any(axis=1) & (rest & ~ones).any(axis=1))
        return part | np.append(np.zeros(structure.memory, bool), is_alike)[:, None]

    return [(part, left_out(part)) for part in parts]
