"""Neighbours from maps and points, joining islands, and the plot."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from pyinla import Graph, PyINLAError
from pyinla.graph import as_graph

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

XY = np.random.default_rng(3).random((14, 2))
D = cdist(XY, XY) + np.diag(np.full(14, np.inf))


def squares(margin=0.0):
    cells = [shapely.box(x + margin, y + margin, x + 1 - margin, y + 1 - margin) for x in range(4) for y in range(3)]
    return geopandas.GeoDataFrame({"code": np.arange(1, 13)}, geometry=cells)


@pytest.mark.parametrize("rook", [False, True])
@pytest.mark.parametrize(("margin", "snap"), [(0, None), (0, 0), (1e-12, None), (0.01, 0.05), (-0.01, 0.05), (0, 0.05)])
def test_squares_make_a_lattice(rook, margin, snap):
    g = Graph.from_geodataframe(squares(margin), "code", rook=rook, snap=snap)
    assert g == Graph.from_lattice(3, 4, rook=rook) and not g.numbered


def test_gaps_stay_open_and_the_index_gives_labels():
    g = as_graph(squares(0.01).iloc[::-1])
    assert g.islands.tolist() == list(range(11, -1, -1))


def test_borders_without_a_common_vertex():
    bricks = geopandas.GeoSeries([shapely.box(0, 0, 2, 1), shapely.box(1, 1.01, 3, 2)])
    assert Graph.from_geodataframe(bricks, rook=True, snap=0.02).n_edges == 1


def test_delaunay_has_the_triangles_with_empty_circles():
    expected = np.zeros((14, 14))
    for corners in map(list, combinations(range(14), 3)):
        a, *others = XY[corners]
        centre = np.linalg.solve(2 * (others - a), np.square(others).sum(axis=1) - a @ a)
        if np.linalg.norm(XY - centre, axis=1).min() > np.linalg.norm(a - centre) - 1e-9:
            expected[np.ix_(corners, corners)] = 1
    np.fill_diagonal(expected, 0)
    assert np.array_equal(Graph.from_points(XY + 5e6).adjacency.toarray(), expected)
    assert np.array_equal(as_graph(geopandas.GeoSeries(shapely.points(XY))).adjacency.toarray(), expected)
    assert Graph.from_points([[0, 0], [2, 2], [1, 1]]) == Graph.from_edges([(1, 3), (3, 2)])


def test_nearest_neighbours_and_radius():
    near = np.sort(D)[:, [2]] >= D
    assert np.array_equal(Graph.from_points(XY, k=3).adjacency.toarray(), near | near.T)
    assert np.array_equal(Graph.from_points(XY, radius=0.3).adjacency.toarray(), D <= 0.3)
    assert Graph.from_points(np.zeros((5, 2)), k=1).degrees.min() >= 1
    table = pd.DataFrame({"x": [0, 1, 5], "site": [900, 5, 6], "y": 0})
    assert Graph.from_points(table, "site", radius=2).islands.tolist() == [6]


def test_degrees_are_not_taken_for_distances():
    # At 70° north, 2° of longitude are 76 km and 1° of latitude is 111 km.
    places = geopandas.GeoSeries(shapely.points([[179, 70], [-179, 70], [179, 71]]), list("abc"), crs=4326)
    assert Graph.from_edges([("b", "c")], list("abc")).join_islands(places).neighbours("a").tolist() == ["b"]


def test_islands_join_their_nearest_and_components_a_spanning_tree():
    empty = Graph.from_matrix(np.zeros((14, 14)))
    nearest = D.min(axis=1, keepdims=True) == D
    assert np.array_equal(empty.join_islands(XY).adjacency.toarray(), nearest | nearest.T)
    tree = minimum_spanning_tree(cdist(XY, XY)).toarray() > 0
    for places in (XY, pd.DataFrame(XY).iloc[::-1], pd.DataFrame(XY, empty.labels).iloc[::-1]):
        assert np.array_equal(empty.join_islands(places, connect=True).adjacency.toarray(), tree | tree.T)


def test_an_island_joins_the_nearest_coast_not_the_nearest_centre():
    shapes = [shapely.box(0, 0, 20, 1), shapely.box(20, 0, 21, 1), shapely.box(17, 2, 18, 3)]
    frame = geopandas.GeoDataFrame({"name": ["long", "small", "isle"]}, geometry=shapes)
    joined = Graph.from_geodataframe(frame, "name").join_islands(frame.iloc[::-1], "name")
    assert joined.neighbours("isle").tolist() == ["long"] and joined.n_edges == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Graph.from_geodataframe(squares(), "Code"), "Did you mean 'code'"),
        (lambda: Graph.from_geodataframe(squares().assign(code=1), "code"), "repeat: 1"),
        (lambda: Graph.from_geodataframe(squares().centroid), "not polygons"),
        (lambda: Graph.from_geodataframe(geopandas.GeoSeries([shapely.box(0, 0, 1, 1), None])), "no geometry: 1"),
        (lambda: Graph.from_geodataframe(squares(), snap=-1), "snap must"),
        (lambda: Graph.from_points(np.vstack([XY, XY[4]])), "5, 15 are at the same place"),
        (lambda: Graph.from_points([[0, 0], [np.nan, 1]]), "position 1"),
        (lambda: Graph.from_points(np.ma.masked_equal([[0, 0], [1, 1], [1, -999]], -999)), "position 2"),
        (lambda: Graph.from_geodataframe(squares(), ["code"]), "name of one column"),
        (lambda: Graph.from_points(XY, k=14), "Lower k"),
        (lambda: Graph.from_points(XY, k=1, radius=1), "not both"),
        (lambda: Graph.from_chain(3).join_islands(XY), "14 places for 3 nodes"),
    ],
)
def test_refused(call, message):
    with pytest.raises(PyINLAError, match=message):
        call()


def test_the_plot_draws_each_edge_between_its_nodes():
    g, ax = Graph.from_edges([("$a^$", "b")], ["$a^$", "b", "c"]), Figure().subplots()
    assert g.plot(ax, coordinates=XY[:3]) is ax
    assert np.array_equal(ax.lines[0].get_xydata()[:2], XY[:2])
    assert np.array_equal(ax.collections[1].get_offsets(), XY[2:3])
    assert [text.get_text() for text in ax.texts] == ["$a^$", "b", "c"]
    ax.figure.draw_without_rendering()  # the label is not valid mathtext


def test_the_layout_keeps_neighbours_close_and_nodes_apart():
    edges = [*zip(*Graph.from_lattice(5, 5, rook=True).adjacency.nonzero(), strict=True), (25, 26), (27, 28), (27, 29)]
    g = Graph.from_edges(edges, range(33))
    xy = np.array([text.xy for text in g.plot(Figure().subplots()).texts])
    gaps = cdist(xy, xy)
    assert gaps[g.adjacency.nonzero()].max() < 1.5 and gaps[np.triu_indices(33, 1)].min() > 0.7
