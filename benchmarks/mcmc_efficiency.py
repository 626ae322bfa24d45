"""Effective samples per second for the worst parameter of the German BYM2 model: pyinla.mcmc beside NumPyro's NUTS.

usage: python benchmarks/mcmc_efficiency.py [--numpyro-python PYTHON] [--draws N] [--warmup N] [--chains N]

NumPyro runs in a process of its own, under an interpreter that need not have pyinla. Both samplers run their chains
one after the other, in double precision, and the same code measures both: the least bulk effective sample size over
the intercept, the two hyperparameters and every region's total and spatial effect. The rate "in all" counts
everything; the rate after the warm-up leaves out compilation too.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

SD_PRIOR, PHI_PRIOR, LARGEST_LOGIT = (0.5, 0.01), (0.5, 2 / 3), 12.0
HYPER = {"prec": {"prior": "pc.prec", "param": SD_PRIOR}, "phi": {"prior": "pc", "param": PHI_PRIOR}}
FORMULA = 'Y ~ 1 + f(region, model="bym2", graph=graph, hyper=hyper)'


def write_input(folder: Path, data: Any, graph: Any) -> None:
    """What `run_numpyro` reads: the counts, the pairs of neighbours, and the scaling and spectrum of the field."""
    adjacency = graph.adjacency.toarray().astype(float)
    inverse = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, hermitian=True)
    scale, (first, second) = np.exp(np.log(np.diag(inverse)).mean()), np.nonzero(np.triu(adjacency))
    counts = {name: data.set_index("region").loc[graph.labels, name].to_numpy(float) for name in ("Y", "E")}
    eigenvalues = np.linalg.eigvalsh(inverse).clip(0) / scale
    np.savez(folder / "input.npz", **counts, first=first, second=second, scale=scale, eigenvalues=eigenvalues)


def run_numpyro(folder: Path, chains: int, draws: int, warmup: int) -> None:
    """The usual non-centred BYM2, with a sparse pairwise-difference prior and an exact sum-to-zero constraint."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    given = dict(np.load(folder / "input.npz"))
    n, excess = len(given["Y"]), given["eigenvalues"] - 1

    def distance(logit):
        x = jax.nn.sigmoid(logit) * excess
        return jnp.sqrt(jnp.sum(x - jnp.log1p(x)))

    rate = -np.log1p(-PHI_PRIOR[1]) / float(distance(np.log(PHI_PRIOR[0] / (1 - PHI_PRIOR[0]))))

    def model():
        intercept = numpyro.sample("intercept", dist.ImproperUniform(dist.constraints.real, (), ()))
        sd = numpyro.sample("sd", dist.Exponential(-np.log(SD_PRIOR[1]) / SD_PRIOR[0]))
        phi = numpyro.sample("phi", dist.Uniform(0, jax.nn.sigmoid(LARGEST_LOGIT)))
        logit = jax.scipy.special.logit(phi)
        value, slope = jax.value_and_grad(distance)(logit)
        numpyro.factor("phi_prior", jnp.log(slope / (phi * (1 - phi))) - rate * value)
        spatial = numpyro.sample("spatial", dist.ImproperUniform(dist.constraints.zero_sum(1), (), (n,)))
        numpyro.factor(
            "besag", -given["scale"] / 2 * jnp.sum((spatial[given["first"]] - spatial[given["second"]]) ** 2)
        )
        noise = numpyro.sample("noise", dist.Normal().expand([n]))
        total = numpyro.deterministic("total", sd * (jnp.sqrt(phi) * spatial + jnp.sqrt(1 - phi) * noise))
        numpyro.factor("Y", jnp.sum(given["Y"] * (intercept + total) - given["E"] * jnp.exp(intercept + total)))

    compiling = []

    def note(event, seconds, **details):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    began = time.perf_counter()
    options = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
    sampler = MCMC(NUTS(model), **options, chain_method="sequential", progress_bar=False)
    sampler.warmup(jax.random.PRNGKey(0))
    jax.block_until_ready(sampler.post_warmup_state)
    warmed, compiled = time.perf_counter(), sum(compiling)
    sampler.run(jax.random.PRNGKey(1), extra_fields=["num_steps"])
    found = {name: np.asarray(values) for name, values in sampler.get_samples(group_by_chain=True).items()}
    ended, extra = time.perf_counter(), sampler.get_extra_fields()
    print(f"NumPyro compiled for {sum(compiling):.1f} s and took {extra['num_steps'].mean():.0f} leapfrog steps a draw")
    sampling = ended - warmed - (sum(compiling) - compiled)
    parts = found["intercept"], -2 * np.log(found["sd"]), np.log(found["phi"] / (1 - found["phi"]))
    values = np.dstack([*parts, found["total"], found["spatial"]])
    np.savez(folder / "output.npz", values=values, whole=ended - began, sampling=sampling)


def report(name: str, values: np.ndarray, whole: float, sampling: float, labels: list[str]) -> np.ndarray:
    from pyinla.sampling.convergence import convergence

    measures = convergence(values)
    size, rates = measures[:, 1].min(), measures[:, 1].min() / np.array([whole, sampling])
    means = ", ".join(f"{labels[k]} {values[..., k].mean():.3f} ± {measures[k, 3]:.3f}" for k in range(3))
    print(f"{name}: {whole:.1f} s; worst: {labels[measures[:, 1].argmin()]}, ESS {size:.0f}")
    print(f"  {rates[0]:.4g} a second in all, {rates[1]:.4g} after the warm-up; R-hat ≤ {measures[:, 0].max():.3f}")
    print(f"  means: {means}", flush=True)
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--numpyro-python", default=sys.executable)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--warmup", type=int, help="for both; by default 300 for pyinla and 1000 for NumPyro")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return run_numpyro(options.worker, options.chains, options.draws, options.warmup or 1000)

    import pyinla

    data, graph = pyinla.datasets.load_germany()
    sizes = {"chains": options.chains, "draws": options.draws, "warmup": options.warmup or 300}
    began = time.perf_counter()
    ours = pyinla.mcmc(FORMULA, data, "poisson", E="E", context={"graph": graph, "hyper": HYPER}, **sizes, rng=0)
    whole, draws = time.perf_counter() - began, ours.draws
    precision, phi = np.moveaxis(draws["hyperpar"].to_numpy(), 2, 0)
    parts = draws["fixed"], np.log(precision), np.log(phi / (1 - phi)), draws["region"], draws["region.spatial"]
    labels = ["intercept", "log precision", "logit φ"]
    labels += [f"{part} {label}" for part in ("total", "spatial") for label in graph.labels]
    rates = report("pyinla", np.dstack(parts), whole, ours.diagnostics.seconds["sampling"], labels)

    with tempfile.TemporaryDirectory() as folder:
        write_input(Path(folder), data, graph)
        flags = [f"--chains={options.chains}", f"--draws={options.draws}", f"--warmup={options.warmup or 1000}"]
        subprocess.run([options.numpyro_python, __file__, f"--worker={folder}", *flags], check=True)
        with np.load(Path(folder, "output.npz")) as theirs:
            ratios = rates / report("NumPyro", theirs["values"], theirs["whole"], theirs["sampling"], labels)
    print(f"pyinla over NumPyro: {ratios[0]:.1f} times in all, {ratios[1]:.1f} times after the warm-up")


if __name__ == "__main__":
    main()
