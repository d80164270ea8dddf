"""Cuts a field's sites into compact blocks, which are nearly independent of each other."""

import math

import numpy as np

from netfield.containers.field.sites import Sites
from netfield.runtime.arrays import Ints

_BLOCKS = 40  # enough for a standard error, and few enough that most neighbors share one
_FEWEST_SITES = 25  # in a block, unless more blocks are asked for


def block_of_site(sites: Sites, at_least: int) -> Ints:
    """Return the number of each site's block."""
    wanted = min(max(min(_BLOCKS, len(sites) // _FEWEST_SITES), at_least), len(sites))
    numbers = np.empty(len(sites), np.intp)
    for number, members in enumerate(_cut(sites, np.arange(len(sites)), wanted)):
        numbers[members] = number
    return numbers


def _cut(sites: Sites, members: Ints, wanted: int) -> list[Ints]:
    """Cut sites into blocks of equal size: between plots, then across the longer side."""
    if wanted == 1:
        return [members]
    coords = sites.coords[members]
    along = int(np.argmax(np.ptp(coords, axis=0)))
    members = members[np.lexsort((coords[:, 1 - along], coords[:, along], sites.plots[members]))]
    half = wanted // 2
    cut = math.ceil(len(members) * half / wanted)
    return _cut(sites, members[:cut], half) + _cut(sites, members[cut:], wanted - half)
