import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import netfield as nf

pyplot = pytest.importorskip("matplotlib.pyplot")
pytest.importorskip("networkx")

NAMES = [f"Bacteroides species {k}" for k in range(60)]
# A chain, a star, a triangle and four pairs; 37 sites have no edge.
PAIRS = [
    *[(k, k + 1) for k in range(5)],
    *[(6, k) for k in range(7, 12)],
    *[(12, 13), (13, 14), (12, 14)],
    *[(k, k + 1) for k in range(15, 23, 2)],
]
EDGES = pd.DataFrame(np.array(NAMES)[PAIRS,], columns=["source", "target"]).assign(estimate=0.3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def places(ax):
    return {text.get_text(): np.array(text.xy) for text in ax.texts}


@pytest.mark.parametrize("directed", [False, True])
def test_a_sparse_network_shows_its_parts_and_counts_the_rest(directed):
    ax = nf.plots.network_drawing(EDGES, NAMES, directed=directed)
    found = places(ax)
    assert list(found) == NAMES[:23] and "37 without" in ax.get_legend().get_title().get_text()
    lengths = [np.linalg.norm(found[NAMES[a]] - found[NAMES[b]]) for a, b in PAIRS]
    assert max(lengths) < 1.5 * min(lengths) < 3 * pdist(list(found.values())).min()
    assert np.linalg.norm(found[NAMES[0]] - found[NAMES[5]]) > 4.5 * lengths[0]
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_ring_is_kept_when_asked_for_and_for_few_sites():
    assert len(nf.plots.network_drawing(EDGES, NAMES, layout="ring").texts) == 60
    assert len(nf.plots.network_drawing(EDGES[:5], NAMES[:20]).texts) == 20
    assert len(nf.plots.network_drawing(EDGES[:5], NAMES[:20], layout="spring").texts) == 6
    with pytest.raises(ValueError, match="layout"):
        nf.plots.network_drawing(EDGES, layout="tree")
