"""SPDE fields between their vertices, against dense algebra and linear combinations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyinla
from pyinla import PyINLAError, spde

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
X, Y = np.array([0.13, 0.4, 0.77]), np.array([0.21, 0.9])
POINTS = np.column_stack([each.ravel() for each in np.meshgrid(X, Y)])
NOISE = {"hyper": {"prec": {"initial": np.log(9), "fixed": True}}}


@pytest.fixture(scope="module")
def mesh():
    return spde.mesh_2d(boundary=SQUARE, max_edge=0.3)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.random((120, 2)), columns=["a", "b"])
    data = data.assign(g=rng.integers(1, 4, 120), r=rng.choice(["p", "q"], 120))
    return data.assign(y=np.sin(4 * data.a) + data.b * data.g / 2 + rng.normal(0, 0.3, 120))


def held(mesh):
    return spde.pcmatern(mesh, prior_range=(0.8, None), prior_sigma=(1.2, None))


def dense(Q, A, y, at):
    covariance = np.linalg.inv(Q + 9 * A.T @ A)
    return at @ covariance @ A.T @ y * 9, np.sqrt(np.diag(at @ covariance @ at.T))


def test_groups_and_replicates_match_dense_algebra(mesh, data):
    control = {"model": "ar1", "hyper": {"rho": {"initial": np.log(3), "fixed": True}}}  # ρ = ½
    fit = pyinla.inla(
        "y ~ -1 + f(cbind(a, b), model=m, group=g, replicate=r, control_group=c, name='u')",
        data,
        control_family=NOISE,
        context={"m": held(mesh), "c": control},
    )
    found = fit.on_grid(x=X, y=Y)
    assert found["sd"].dims == ("replicate", "group", "y", "x")
    Q = np.kron(
        np.linalg.inv(0.5 ** abs(np.subtract.outer(range(3), range(3)))), held(mesh).precision(0.8, 1.2).toarray()
    )
    for replicate, rows in data.groupby("r"):
        A = (np.eye(3)[rows.g - 1, :, None] * mesh.project(rows[["a", "b"]]).toarray()[:, None]).reshape(len(rows), -1)
        mean, sd = dense(Q, A, rows.y.to_numpy(), np.kron(np.eye(3), mesh.project(POINTS).toarray()))
        own = found.sel(replicate=replicate)
        assert own["mean"].values.ravel() == pytest.approx(mean, abs=1e-8)
        assert own["sd"].values.ravel() == pytest.approx(sd, abs=1e-8)
        assert own["0.975quant"].values.ravel() == pytest.approx(stats.norm.ppf(0.975, mean, sd), abs=1e-3)

    def drawn(*arguments, **options):
        ax = fit.plot_map("u", *arguments, x=X, y=Y, group=2, replicate="q", **options)
        return np.ravel(ax.collections[0].get_array()).tolist()

    mean, sd = mean[6:12], sd[6:12]
    assert drawn("sd") == pytest.approx(sd)
    assert drawn(0.9) == pytest.approx(stats.norm.ppf(0.9, mean, sd), abs=1e-3)
    assert drawn(exp=True) == pytest.approx(np.exp(mean + sd**2 / 2), rel=1e-4)
    assert drawn(exp=True, exceeds=3) == pytest.approx(stats.norm.sf(np.log(3), mean, sd), abs=1e-3)
    with pytest.raises(PyINLAError, match=r"Choose a group .* 1, 2, 3"):
        fit.plot_map()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_mixing_over_theta_matches_the_linear_predictor(mesh, data, family):
    """A row with no response and no intercept is the field at that place, by another route."""
    data = data.assign(y=np.rint(np.exp(data.y)) if family == "poisson" else data.y, one=1.0)
    rows = pd.concat([data, pd.DataFrame(POINTS, columns=["a", "b"]).assign(one=0.0)], ignore_index=True)
    matern = spde.pcmatern(mesh, prior_range=(0.5, 0.05), prior_sigma=(2, 0.05))
    formula = "y ~ -1 + one + f(r, model='iid', hyper=h) + f(cbind(a, b), model=m, constr=True)"
    fit = pyinla.inla(formula, rows, family, context={"m": matern, "h": NOISE["hyper"]})
    assert fit.diagnostics.integration_points > 1
    found, expected = fit.on_grid(x=X, y=Y).to_dataframe(), fit.summary_linear_predictor.tail(6)
    for column, tolerance in ("mean", 2e-4), ("sd", 1e-6), ("0.975quant", 5e-3):
        assert found[column].to_numpy() == pytest.approx(expected[column].to_numpy(), abs=tolerance)


def test_outside_the_mesh_or_the_boundary_is_nan(mesh, data):
    fit = pyinla.inla("y ~ f(cbind(a, b), model=m)", data, control_family=NOISE, context={"m": held(mesh)})
    assert np.isnan(fit.on_grid(x=[-0.1, 0.5, 1], y=[0.5])["sd"].values).tolist() == [[True, False, False]]
    found = fit.on_grid(boundary=SQUARE[:3] * [1, 0.5], resolution=20)
    assert found["mean"].shape == (10, 20)
    assert (found["mean"].isnull() == (found.y > found.x / 2)).all()
    for options, message in [
        ({"x": [5, 6]}, "No point of the grid"),
        ({"x": [0.1, 0.5, 0.1]}, "each once"),
        ({"resolution": 1.5}, "at least 2"),
        ({"resolution": 10**13}, "from 2 to"),
        ({"term": "nope"}, "Unknown term"),
    ]:
        with pytest.raises(PyINLAError, match=message):
            fit.on_grid(**options)


@pytest.mark.parametrize("shape", ["line", "sphere", "right angles"])
def test_other_meshes(data, shape):
    if shape == "line":
        mesh, columns, grid, at = spde.mesh_1d(np.linspace(0, 1, 9)), ["a"], {"x": X}, X
    elif shape == "sphere":
        data, scale = data.assign(a=data.a * 300 - 150, b=data.b * 140 - 70), [170, 80]
        mesh, columns, grid, at = (
            spde.mesh_sphere(max_edge=0.7),
            ["a", "b"],
            {"x": X * 170, "y": Y * 80},
            POINTS * scale,
        )
    else:  # the stiffness is zero across each hypotenuse
        corners = np.array([0, 1, 3, 4])[:, None]
        triangles = np.vstack([corners + np.array(each) for each in ([0, 1, 4], [0, 4, 3])])
        mesh = spde.Mesh([(x, y) for y in (0, 0.5, 1) for x in (0, 0.5, 1)], triangles)
        columns, grid, at = ["a", "b"], {"x": X, "y": Y}, POINTS
    formula = f"y ~ -1 + f({'a' if shape == 'line' else 'cbind(a, b)'}, model=m)"
    fit = pyinla.inla(formula, data, control_family=NOISE, context={"m": held(mesh)})
    A, Q = mesh.project(data[columns]).toarray(), held(mesh).precision(0.8, 1.2).toarray()
    mean, sd = dense(Q, A, data.y.to_numpy(), mesh.project(at).toarray())
    found = fit.on_grid(**grid)
    assert found["mean"].values.ravel() == pytest.approx(mean, abs=1e-8)
    assert found["sd"].values.ravel() == pytest.approx(sd, abs=1e-8)
    assert fit.plot_term().get_xlabel() == ("lon" if shape == "sphere" else "x")
