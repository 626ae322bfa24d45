"""Graphs from Python objects, and the input that is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from pyinla import Graph, PyINLAError, PyINLAWarning
from pyinla.graph import as_graph

# A triangle with a tail, and an island.
A = np.array([[0, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 1, 0, 1, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 0]])
NAMES = list("abcde")
NEIGHBOURS = {"a": ["b", "c"], "b": ("a", "c"), "c": {"a", "b", "d"}, "d": ["c"], "e": []}
BUGS = {"adj": [2, 3, 1, 3, 1, 2, 4, 3], "num": [2, 2, 3, 1, 0]}


@pytest.mark.parametrize(
    "source", [A, A > 0, A.tolist(), sparse.coo_matrix(A), sparse.csc_array(A), pd.DataFrame(A), BUGS]
)
def test_numbered_sources(source):
    g = as_graph(source)
    assert g.numbered and g.labels.tolist() == [1, 2, 3, 4, 5]
    assert isinstance(g.adjacency, sparse.csr_array) and g.adjacency.dtype == float
    assert g.adjacency.has_canonical_format and np.array_equal(g.adjacency.toarray(), A)


@pytest.mark.parametrize(
    "source", [NEIGHBOURS, pd.DataFrame(A, NAMES, NAMES).iloc[:, ::-1], pd.DataFrame(A, columns=NAMES)]
)
def test_labelled_sources(source):
    g = as_graph(source)
    assert not g.numbered and g.labels.tolist() == NAMES and np.array_equal(g.adjacency.toarray(), A)


@pytest.mark.parametrize(
    "edges",
    [
        [(10, 2), (2, 3)],
        [(10, 2), (2, 10), (3, 2), (3, 2)],
        {(10, 2), (2, 3)},
        np.array([[10.0, 2.0], [2.0, 3.0], [3.0, 2.0]]),
        pd.DataFrame({"note": ["x", "y"], "to": [2, 3], "from": [10, 2], "weight": [1, 1]}),
        pd.DataFrame({"from": [10, 2], "to": [2, 3]}, index=[4, 7]),
        pd.DataFrame({"p": [10, 2], "q": [2, 3]}),
    ],
)
def test_edge_lists(edges):
    g = as_graph(edges)
    assert g.labels.tolist() == [2, 3, 10] and g.labels.dtype == np.int64 and not g.numbered
    assert g.adjacency.toarray().tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def test_networkx():
    nx = pytest.importorskip("networkx")
    grid = nx.grid_2d_graph(3, 4)
    grid.edges[(0, 0), (0, 1)]["weight"] = 2.5
    grid.add_node((9, 9))
    g = as_graph(grid)
    assert g.labels.tolist() == list(grid) and g.islands.tolist() == [(9, 9)]
    assert np.array_equal(g.adjacency.toarray(), nx.to_numpy_array(grid))
    assert g.neighbours((0, 0)).tolist() == [(0, 1), (1, 0)]
    with pytest.raises(PyINLAError, match="not symmetric"):
        as_graph(nx.DiGraph([(1, 2)]))


def test_libpysal():
    libpysal = pytest.importorskip("libpysal")
    w = libpysal.weights.W({key: list(value) for key, value in NEIGHBOURS.items()}, silence_warnings=True)
    assert as_graph(w) == as_graph(libpysal.graph.Graph.from_W(w)) == Graph.from_matrix(A, NAMES)
    w.transform = "r"
    with pytest.warns(PyINLAWarning, match="row-standardised"):
        assert as_graph(w) == Graph.from_matrix(A, NAMES)


def test_properties():
    g = Graph.from_edges([("d", "b"), ("a", "e"), ("e", "f")], list("abcdef"))
    assert g.component_of.tolist() == [0, 1, 2, 1, 0, 0]
    assert [each.tolist() for each in g.components] == [["a", "e", "f"], ["b", "d"], ["c"]]
    assert (len(g), g.n_edges, g.bandwidth, g.islands.tolist()) == (6, 3, 4, ["c"])
    assert "Islands:    1 ('c')" in g.summary()


def test_weights_and_bugs_form():
    W = A * np.add.outer(np.arange(5), np.arange(5))
    g = Graph.from_matrix(W)
    assert g.weighted and np.array_equal(g.adjacency.toarray(), W)
    assert {key: value.tolist() for key, value in g.to_bugs().items()} == BUGS | {"weights": [1, 2, 1, 3, 2, 3, 5, 5]}
    assert as_graph(g.to_bugs()) == g != Graph.from_matrix(W, weights=False) == as_graph(A)
    assert Graph.from_bugs([*BUGS["adj"], 0], BUGS["num"]) == as_graph(A)
    assert as_graph({1: {2: 0.5}, 2: {1: 0.5}}).adjacency[0, 1] == 0.5


def test_row_standardised_weights_are_dropped_even_if_symmetric():
    ring = Graph.from_chain(5, cyclic=True)
    with pytest.warns(PyINLAWarning, match="row-standardised"):
        assert as_graph(ring.adjacency / 2) == ring
    assert Graph.from_matrix(ring.adjacency / 2, weights=True).adjacency.max() == 0.5


def test_a_column_not_called_weight_is_not_taken_for_one():
    edges = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "km": [3.0, 4.0]})
    with pytest.warns(PyINLAWarning, match="may be distances"):
        assert not as_graph(edges).weighted
    assert Graph.from_edges(edges, weights=True).adjacency[1, 2] == 4


def test_the_values_of_a_dict_of_pairs_are_not_dropped_in_silence():
    edges = {("a", "b"): 3.0, ("b", "c"): 4.0}
    with pytest.warns(PyINLAWarning, match="may be distances"):
        assert not Graph.from_edges(edges).weighted
    assert Graph.from_edges(edges, weights=True).adjacency[1, 2] == 4
    assert Graph.from_edges(dict.fromkeys(edges)) == Graph.from_edges(dict.fromkeys(edges, 1))


def test_the_columns_of_a_table_are_not_taken_for_edges():
    polars = pytest.importorskip("polars")
    for table in polars.DataFrame({"from": [1, 2, 3], "to": [2, 3, 4]}), sparse.csr_array(A):
        with pytest.raises(PyINLAError, match=r"to_pandas.*from_matrix"):
            Graph.from_edges(table)


POINTS = np.random.default_rng(0).random((5, 2))
TWINS = np.tile(POINTS, (2, 1))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.triu(A), "node 1 has the neighbour 2, but 2 does not have 1.*symmetrize=True"),
        ({"a": ["b"], "b": []}, "node 'a' has the neighbour 'b', but"),
        (A + np.diag([0, 0, 1, 0, 0]), r"\(3, 3\) is a self-loop.*diagonal"),
        ([("a", "b"), ("b", "b")], r"\('b', 'b'\) is a self-loop"),
        (np.diag(A.sum(1)) - A, "nodes 1 and 2 is negative.*from_precision"),
        (np.where(A, np.nan, 0), "nodes 1 and 2 is nan"),
        (A + np.triu(A), "from node 1 to 2 the weight is 2, but back it is 1.*weights=False"),
        ([(1, 2, 3.0), (2, 1, 4.0)], "not symmetric"),
        ([(1, 2, 3.0), (1, 2, 4.0)], "given twice"),
        (cdist(POINTS, POINTS), r"distance matrix.*nodes \d and \d.*cutoff"),
        (cdist(TWINS, TWINS), "distance matrix"),
        (np.triu(cdist(POINTS, POINTS)), "distance matrix"),
        (POINTS, "from_points"),
        (np.zeros((4, 5)), "square"),
        (A * 1j, "real numbers"),
        ({"a": ["z"]}, "not among the dict's keys: 'z'"),
        ({"a": "b", "b": "a"}, "must be a list"),
        ([(1, "2"), (2, "1"), (3, "1")], "as a number and as text"),
        ([("a", None), ("a", "b")], "missing"),
        ([(1, 2), (3,)], "Edges must"),
        ([{"from": 1, "to": 2}, {"from": 2, "to": 3}], "records with pandas.DataFrame"),
        ([{1, 2, 5}], "Edges must"),
        ({"adj": [2, 1], "num": [1, 2]}, "adds up to 3"),
        ({"adj": [3, 1], "num": [1, 1]}, "Entry 1 of adj is 3"),
        (sparse.coo_array((10**12, 10**12)), "over the limit"),
        ([], "at least one node"),
        (None, "not a graph"),
    ],
)
def test_refused(source, message):
    with pytest.raises(PyINLAError, match=message):
        as_graph(source)


def test_the_remedies_work():
    g = as_graph(A)
    assert Graph.from_matrix(np.triu(A), symmetrize=True) == Graph.from_precision(np.diag(A.sum(1)) - A) == g
    assert Graph.from_matrix(A + np.triu(A), weights=False) == g
    assert Graph.from_matrix(cdist(POINTS, POINTS), weights=np.True_).n_edges == 10


def test_a_graph_cannot_be_changed_and_does_not_change_its_source():
    matrix, labels = sparse.csr_array(A.astype(float)), np.arange(5) * 2
    matrix.data[[0, 2]] = 0
    g = Graph.from_matrix(matrix, labels)
    assert matrix.nnz == 8 and g.n_edges == 3
    labels[0] = matrix.data[:] = g.adjacency.data[:] = 7
    for graph in (g, pickle.loads(pickle.dumps(g))):
        assert graph.labels[0] == 0 and not graph.weighted
        for array in (graph.labels, graph.component_of, graph.components[0]):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1
        with pytest.raises(AttributeError):
            graph.component_of = None
