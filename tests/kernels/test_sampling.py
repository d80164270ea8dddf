"""The samplers against exactly enumerated laws, and on hostile arguments."""

import gc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse, special, stats

import netfield as nf
from netfield.kernels import GibbsChain, gibbs, perfect_sample
from netfield.kernels.lattice import neighbor_graph, sampling
from netfield.kernels.lattice.sampling import Sampler
from oracles.lattice import exact_law, goodness_of_fit, grid, shape_matrix

COPIES = 12_000
LEVEL = 1e-4  # of each goodness-of-fit test

# Degrees up to 4, up to 8 and beyond take different paths to their thresholds.
GRAPHS = {
    "grid": shape_matrix(grid(2, 3), "cross", 1, 1),
    "triangles": shape_matrix(grid(2, 3), "box", 1, 1),
    "star": np.array([[float((i == 0) != (j == 0)) for j in range(10)] for i in range(10)]),
}


def copies(matrix, count=COPIES):
    """Return one graph of many independent copies, so that one call makes many draws."""
    return sparse.kron(sparse.eye_array(count), sparse.csr_array(matrix), format="csr")


def draw(sampler, field, adjacency, coupling, rng=1):
    if sampler == "perfect":
        return perfect_sample(field, adjacency, coupling, rng=rng)
    if sampler == "chain":
        chain = GibbsChain(adjacency, rng=rng)
        chain.run(-field, -coupling, sweeps=10)  # another law, which must leave no trace
        for _ in range(30):
            chain.run(field, coupling)
        return chain.state
    return gibbs(field, adjacency, coupling, np.zeros(len(field)), sweeps=30, rng=rng)


@pytest.mark.parametrize("sampler", ["gibbs", "perfect", "chain"])
@pytest.mark.parametrize("coupling", [0.8, -0.8])
@pytest.mark.parametrize("name", GRAPHS)
def test_draws_follow_the_enumerated_law(sampler, coupling, name):
    matrix = GRAPHS[name]
    field = np.linspace(-1, 0.7, len(matrix)) - coupling * matrix.sum(axis=1) / 2
    draws = draw(sampler, np.tile(field, COPIES), copies(matrix), coupling).reshape(COPIES, -1)
    assert goodness_of_fit(draws, exact_law(field, coupling * matrix)) > LEVEL
    assert goodness_of_fit(draws, exact_law(field, 0.9 * coupling * matrix)) < LEVEL


@pytest.mark.parametrize("kind", ["cross", "box"])
@pytest.mark.parametrize("side", [5, 30])
def test_a_chain_draws_the_same_however_its_sweeps_are_divided(kind, side):
    matrix, rng = shape_matrix(grid(side, side), kind, 1, 1), np.random.default_rng(0)
    start, field = rng.integers(2, size=side**2), np.empty(side**2)
    whole, divided = (GibbsChain(matrix, start, rng=1) for _ in range(2))
    assert np.array_equal(whole.state, start)
    for coupling in (0.5, 0.5, -0.3):
        field[:] = rng.normal(size=side**2)  # in place, as a caller's loop may do
        field[:2] = np.inf, -np.inf
        whole.run(field, coupling, 12)
        for sweeps in (1, 0, 3, 8):
            divided.run(field + 1, coupling, 0)
            divided.run(field, coupling, sweeps)
        assert np.array_equal(whole.state, divided.state) and list(whole.state[:2]) == [1, 0]
    field[:] = np.inf
    whole.run(field, -0.3)
    assert whole.state.all()


def test_the_states_of_one_small_chain_follow_the_law():
    matrix, field = GRAPHS["grid"], np.linspace(-2, 0, 6)
    chain, states = GibbsChain(matrix, rng=0), []
    for _ in range(COPIES):
        chain.run(field, 0.8, sweeps=8)
        states.append(chain.state)
    assert goodness_of_fit(np.array(states), exact_law(field, 0.8 * matrix)) > LEVEL


def test_a_chain_names_bad_arguments_and_survives_them():
    with pytest.raises(nf.DataError, match=r"state\[1\] is 2"):
        GibbsChain(GRAPHS["grid"], [0, 2, 0, 0, 0, 0])
    with pytest.raises(nf.DataError, match="not symmetric"):
        GibbsChain(np.eye(3, k=1))
    chain = GibbsChain(GRAPHS["grid"], rng=0)
    with pytest.raises(nf.DataError, match="field has 5 sites, but the chain has 6"):
        chain.run(np.zeros(5), 0.5)
    for _ in range(2):
        with pytest.raises(nf.DataError, match=r"field\[0\] is nan"):
            chain.run(np.full(6, np.nan), 0.5)
    assert not chain.state.any()
    nobody = GibbsChain(np.zeros((0, 0)))
    nobody.run([], 0.5)
    assert nobody.state.shape == (0,)


def test_classes_of_opposite_sign_on_shuffled_sites():
    first, second = GRAPHS["grid"], GRAPHS["triangles"] - GRAPHS["grid"]
    field, order = np.linspace(-1, 0, 6), np.random.default_rng(0).permutation(6 * COPIES)
    graphs = [neighbor_graph.from_matrix(copies(m)[order][:, order]) for m in (first, second)]
    state = np.empty(6 * COPIES)
    state[order] = Sampler.from_classes(tuple(graphs)).perfect(
        np.tile(field, COPIES)[order], [0.9, -0.7], 1000, 5
    )
    law = exact_law(field, 0.9 * first - 0.7 * second)
    assert goodness_of_fit(state.reshape(COPIES, 6), law) > LEVEL


def test_more_neighbors_than_a_byte_counts():
    leaves, count = 600, 300
    star = sparse.coo_array((np.ones(leaves), ([0] * leaves, range(1, leaves + 1))), (601, 601))
    field = np.tile(np.r_[-5.0, np.full(leaves, np.inf)], count)
    hubs = perfect_sample(field, copies(star + star.T, count), 0.01, rng=0)[:: leaves + 1]
    assert stats.binomtest(int(hubs.sum()), count, special.expit(1.0)).pvalue > LEVEL


def test_probabilities_below_the_leading_bits_are_exact():
    sites, chance = 2**19, 2e-5
    nobody = sparse.csr_array((sites, sites))
    sampler = Sampler.from_rows(nobody.indptr, nobody.indices)
    field, start = np.full(sites, special.logit(chance)), np.zeros(sites, np.uint8)
    ones = sum(int(sampler.gibbs(field, [1.0], start, 1, key).sum()) for key in range(16))
    assert stats.binomtest(ones, 16 * sites, chance).pvalue > LEVEL


def test_they_are_exact_in_a_word_too():
    nobody, chance = sparse.csr_array((64, 64)), 2e-5
    sampler = Sampler.from_rows(nobody.indptr, nobody.indices)
    field, start = np.full(64, special.logit(chance)), np.zeros(64, np.uint8)
    draws = [sampler.gibbs(field, [1.0], start, 1, key) for key in range(100_000)]
    assert stats.binomtest(int(np.sum(draws)), 64 * len(draws), chance).pvalue > LEVEL


def test_a_huge_coupling_cancels_a_huge_field_exactly():
    field = np.tile([np.inf, 0.5 - 1e9], COPIES)
    free = draw("perfect", field, copies([[0.0, 1], [1, 0]]), 1e9)[1::2]
    assert stats.binomtest(int(free.sum()), COPIES, special.expit(0.5)).pvalue > LEVEL


@pytest.mark.parametrize("coupling", [1.5, -1.5])
def test_a_perfect_draw_is_where_every_long_chain_ends(coupling):
    """This holds only if reaching further back reuses the random numbers."""
    matrix = sparse.csr_array(shape_matrix(grid(12, 12), "cross", 1, 1))
    field = -coupling * matrix.sum(axis=1) / 2
    with pytest.raises(RuntimeError, match="did not coalesce within 16 sweeps"):
        perfect_sample(field, matrix, coupling, rng=3, max_sweeps=16)
    exact = perfect_sample(field, matrix, coupling, rng=3)
    for start in np.random.default_rng(0).integers(2, size=(3, 144)):
        assert np.array_equal(gibbs(field, matrix, coupling, start, sweeps=3000, rng=3), exact)


@pytest.mark.parametrize("coupling", [0.5, -0.5])
@pytest.mark.parametrize("kind", ["cross", "box"])
@pytest.mark.parametrize("side", [3, 8])
def test_a_graph_that_fits_a_word_is_drawn_as_any_other(coupling, kind, side):
    """A second class without edges changes no probability, but rules the word sampler out."""
    matrix = sparse.csr_array(shape_matrix(grid(side, side), kind, 1, 1))
    graph, nobody = map(neighbor_graph.from_matrix, (matrix, sparse.csr_array(matrix.shape)))
    word, blocks = Sampler.from_classes((graph,)), Sampler.from_classes((graph, nobody))
    field = np.r_[np.inf, -np.inf, np.linspace(-1, 1, side**2 - 2)] - coupling * matrix.sum(1) / 2
    start = np.arange(side**2, dtype=np.uint8) % 2
    for key in range(200):
        ends = (
            word.gibbs(field, [coupling], start, 2, key),
            word.perfect(field, [coupling], 999, key),
        )
        assert np.array_equal(ends[0], blocks.gibbs(field, [coupling, 0], start, 2, key))
        assert np.array_equal(ends[1], blocks.perfect(field, [coupling, 0], 999, key))


def test_every_form_of_the_matrix_gives_one_draw():
    matrix, field = GRAPHS["triangles"], np.zeros(6)
    rows = sparse.csr_array(matrix)
    backward = np.concatenate([part[::-1] for part in np.split(rows.indices, rows.indptr[1:-1])])
    unsorted = sparse.csr_array((rows.data, backward, rows.indptr))
    strided = rows.copy()
    strided.data = np.ones(2 * rows.nnz)[::2]
    forms = [
        matrix > 0,
        rows,
        strided,
        unsorted,
        sparse.coo_matrix(matrix),
        sparse.lil_array(matrix),
    ]
    draws = [[perfect_sample(field, form, -0.4, rng=s) for s in range(5)] for form in forms]
    assert all(np.array_equal(draws[0], other) for other in draws)
    assert np.array_equal(unsorted.indices, backward)


def test_no_sweeps_and_no_sites():
    start = np.array([1, 0, 1, 1, 0, 0])
    assert np.array_equal(gibbs(np.zeros(6), GRAPHS["grid"], 1.0, start, sweeps=0), start)
    assert perfect_sample([], sparse.csr_array((0, 0)), 1.0).shape == (0,)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1], [0, 0]], "not symmetric"),
        ([[0, 0], [1, 0]], "not symmetric"),
        ([[1, 0], [0, 0]], "its own neighbor"),
        ([[0, 0.5], [0.5, 0]], "weight 0.5"),
        (np.zeros((3, 3)), "field has 2 sites"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message):
    with pytest.raises(nf.DataError, match=message):
        perfect_sample([0.0, 0.0], sparse.csr_array(np.array(matrix)), 0.5)


INDICES = arrays(np.int32, st.integers(0, 8), elements=st.integers(-2, 6))


@given(INDICES, INDICES)
def test_malformed_rows_are_refused_or_truly_symmetric(indptr, indices):
    with suppress(ValueError):
        dense = neighbor_graph.to_matrix(neighbor_graph.Neighbors.from_rows(indptr, indices))
        assert (dense != dense.T).nnz == 0
    matrix = sparse.csr_array((3, 3))
    matrix.indptr, matrix.indices, matrix.data = indptr, indices, np.ones(len(indices))
    with suppress(nf.DataError):
        assert perfect_sample(np.zeros(3), matrix, 0.5, rng=0).max() <= 1


@given(arrays(bool, (4, 4)))
def test_the_compiled_check_accepts_exactly_the_simple_graphs(dense):
    for matrix in (dense, dense | dense.T, np.triu(dense, 1) | np.tril(dense.T, -1)):
        rows, accepted = sparse.csr_array(matrix), False
        with suppress(ValueError):
            accepted = bool(Sampler.from_rows(rows.indptr, rows.indices))
        assert accepted == ((matrix == matrix.T).all() and not matrix.diagonal().any())


@given(
    arrays(float, st.just(6) | array_shapes(min_dims=0, min_side=0, max_side=6)),
    st.floats(-3, 3) | st.floats(),
    arrays(np.int8, st.just(6) | st.integers(0, 7), elements=st.integers(0, 1) | st.just(-1)),
)
def test_hostile_values_give_states_or_an_error(field, coupling, state):
    with suppress(ValueError):
        result = gibbs(field, GRAPHS["grid"], coupling, state, sweeps=2, rng=0)
        assert result.max() <= 1
        assert np.array_equal(result[np.isinf(field)], field[np.isinf(field)] > 0)
    with suppress(ValueError, RuntimeError):
        assert perfect_sample(field, GRAPHS["grid"], coupling, rng=0, max_sweeps=20).max() <= 1


def test_a_matrix_is_colored_again_once_it_changes_and_forgotten_with_it():
    def pairs(*edges):
        dense = np.zeros((4, 4))
        dense[tuple(np.transpose(edges))] = 1
        return sparse.csr_array(dense + dense.T)

    field, matrix, other = np.array([np.inf, -20, -20, -20]), pairs((0, 1)), pairs((0, 2))
    assert list(nf.kernels.perfect_sample(field, matrix, 40, rng=0)) == [1, 1, 0, 0]
    matrix.indptr[:], matrix.indices[:] = other.indptr, other.indices
    assert list(nf.kernels.perfect_sample(field, matrix, 40, rng=0)) == [1, 0, 1, 0]
    matrix.data[:] = 2
    with pytest.raises(nf.DataError, match="weight 2"):
        nf.kernels.perfect_sample(field, matrix, 40, rng=0)
    key = id(matrix)
    assert key in sampling._colored
    del matrix
    gc.collect()
    assert key not in sampling._colored
