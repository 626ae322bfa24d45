"""pyinla beside each peer that is installed: R-INLA, TMB and NumPyro.

usage: python benchmarks/peers.py [MODEL ...] [--peers PEER ...] [--numpyro-python PYTHON] [--quick]

Our time is the whole call with its summary tables. A short fit is the best of several. A "shift" is the largest
difference of posterior means, in posterior sds. The exit status is 1 if two posteriors disagree.

R-INLA: "engine" is its compiled program alone, and "whole" is the call in R. Both sides use all cores.
TMB: maximum marginal likelihood against our empirical Bayes fit with flat priors. The ratio leaves out its taping and
the compilation of its template, which is cached under ~/.cache/pyinla-benchmarks.
NumPyro: NUTS on the BYM2 model of mcmc_efficiency.py, with its chains one after the other.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import mcmc_efficiency
import models
import numpy as np
import pandas as pd
from measuring import BUDGET, RUNS, best_of, print_hardware, print_header, print_row

import pyinla
from pyinla.linalg.threads import available_cores
from pyinla.sampling.convergence import convergence

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pyinla-benchmarks")

DEFAULT_MODELS: dict[str, Callable[[], models.Workload]] = {
    "germany_besag": models.germany_besag,
    "sardinia_bym2": models.sardinia_bym2,
    "crossed_10k": partial(models.crossed, 10_000, 500, 50),
    "space_time_4": partial(models.space_time, 4),
    "series_10k": partial(models.series, 10_000),
    "lattice_150": partial(models.besag_lattice, 150),
}
MODELS: dict[str, Callable[[], models.Workload]] = {
    **DEFAULT_MODELS,
    "space_time_12": partial(models.space_time, 12),
    "rainforest": models.rainforest,
    "series_100k": partial(models.series, 100_000),
    "lattice_300": partial(models.besag_lattice, 300),
    "ar1_lattice_100": partial(models.ar1_lattice, 100),
    "crossed_200k": partial(models.crossed, 200_000, 10_000, 500),
}

# Rough agreement, since the peers approximate too: shifts in sds, and the relative difference of sds.
LATENT_SHIFT, HYPERPAR_SHIFT, SD_DIFFERENCE = 0.5, 1.0, 0.25
# TMB maximises the same function as we do.
SAME_ESTIMATE = 0.02


def run(*command: object) -> None:
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} {command[1]} failed:\n{(done.stdout + done.stderr)[-2000:]}")


def succeeds(*command: str) -> bool:
    return shutil.which(command[0]) is not None and subprocess.run(command, capture_output=True).returncode == 0


def shift(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    return float(np.max(np.abs(ours["mean"].to_numpy() - theirs["mean"].to_numpy()) / ours["sd"].to_numpy()))


def agreement(ours: list[pd.DataFrame], theirs: list[pd.DataFrame]) -> tuple[float, float, float, bool]:
    """From each side's tables of latent quantities and of hyperparameters: the cells under AGREEMENT."""
    latent, hyperpar = map(shift, ours, theirs)
    sds = float(np.max(np.abs(theirs[0]["sd"].to_numpy() / ours[0]["sd"].to_numpy() - 1)))
    return latent, 100 * sds, hyperpar, latent <= LATENT_SHIFT and sds <= SD_DIFFERENCE and hyperpar <= HYPERPAR_SHIFT


AGREEMENT = "latent shift", "latent sds differ (%)", "hyperparameter shift", "agree"


def r_inla(options: argparse.Namespace) -> bool:
    columns = "nodes", "pyinla (s)", "engine (s)", "whole (s)", "engine / pyinla", "whole / pyinla"
    print_header("R-INLA", "model", *columns, *AGREEMENT)
    all_agree = True
    for name in options.models or (["germany_besag"] if options.quick else DEFAULT_MODELS):
        workload = MODELS[name]()
        seconds, fit = best_of(workload.fit)
        with TemporaryDirectory() as scratch:
            folder = Path(scratch)
            workload.data.to_csv(folder / "data.csv", index=False)
            if workload.adjacency is not None:
                pyinla.Graph.from_matrix(workload.adjacency).write(folder / "graph")
            model = workload.formula, workload.family
            run("Rscript", HERE / "r_inla.R", folder, *model, available_cores(), RUNS, BUDGET)
            times, *theirs = (pd.read_csv(folder / f"{part}.csv") for part in ("seconds", "latent", "hyperpar"))
            version = (folder / "version.txt").read_text().strip()
        ours = [pd.concat([fit.summary_fixed, fit.summary_linear_predictor]), fit.internal_summary_hyperpar]
        *differences, agree = agreement(ours, theirs)
        engine, whole = times["engine"].min(), times["whole"].min()
        ratios = engine / seconds, whole / seconds
        print_row(name, models.node_count(fit), seconds, engine, whole, *ratios, *differences, "yes" if agree else "NO")
        all_agree &= bool(agree)
    print(f"\n{version}. The latent quantities are the fixed effects and the linear predictor.")
    return all_agree


def tmb(options: argparse.Namespace) -> bool:
    columns = "pyinla (s)", "taping (s)", "optimisation (s)", "sdreport (s)", "TMB / pyinla"
    print_header("TMB on the AR1 ⊗ AR1 Poisson lattice", "lattice", *columns, "θ shift", "field shift", "agree")
    estimates, all_agree = [], True
    for side in (30,) if options.quick else (50, 100):
        workload, name = models.ar1_lattice(side, flat=True), f"{side} × {side}"
        seconds, fit = best_of(partial(workload.fit, control_inla={"int_strategy": "eb", "strategy": "gaussian"}))
        with TemporaryDirectory() as scratch:
            folder = Path(scratch)
            workload.data.to_csv(folder / "data.csv", index=False)
            run("Rscript", HERE / "tmb_lattice.R", folder, HERE / "tmb_lattice.cpp", CACHE)
            times, theta, field = (pd.read_csv(folder / f"{part}.csv") for part in ("seconds", "hyperpar", "field"))
            version = (folder / "version.txt").read_text().strip()
        mode = fit.theta_mode.to_numpy()
        shifts = shift(theta, pd.DataFrame({"mean": mode})), shift(fit.summary_random["row"], field)
        agree = all(value <= SAME_ESTIMATE for value in shifts)
        taping, optimisation, report = map(float, times.iloc[0])
        ratio = (optimisation + report) / seconds
        print_row(name, seconds, taping, optimisation, report, ratio, *shifts, "yes" if agree else "NO")
        for axis, ours, theirs in zip(("rows", "columns"), np.tanh(mode / 2), np.tanh(theta["mean"] / 2), strict=True):
            estimates.append((f"{name}, φ between {axis}", f"{ours:.5f}", f"{theirs:.5f}", f"{ours - theirs:.1e}"))
        all_agree &= agree
    print(f"\n{version}.")
    print_header("Estimates beside TMB's", "parameter", "pyinla", "TMB", "difference")
    for row in estimates:
        print_row(*row)
    return all_agree


def numpyro(options: argparse.Namespace) -> bool:
    data, graph = pyinla.datasets.load_germany()

    def job() -> pyinla.Fit:
        context = {"graph": pyinla.Graph.from_matrix(graph.adjacency), "hyper": mcmc_efficiency.HYPER}
        fit = pyinla.inla(mcmc_efficiency.FORMULA, data, "poisson", E="E", context=context, progress=False)
        models.summarise(fit)
        return fit

    seconds, fit = best_of(job)
    chains, draws = (1, 300) if options.quick else (4, 1000)
    with TemporaryDirectory() as folder:
        mcmc_efficiency.write_input(Path(folder), data, graph)
        sizes = f"--chains={chains}", f"--draws={draws}", f"--warmup={draws}"
        run(options.numpyro_python, HERE / "mcmc_efficiency.py", f"--worker={folder}", *sizes)
        with np.load(Path(folder, "output.npz")) as output:
            values, whole, sampling = output["values"], float(output["whole"]), float(output["sampling"])
    table = pd.DataFrame({"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1))})
    latent = pd.concat([fit.summary_fixed, fit.summary_random["region"], fit.summary_random["region.spatial"]])
    *differences, agree = agreement([latent, fit.internal_summary_hyperpar], [table.drop([1, 2]), table.loc[[1, 2]]])
    columns = "pyinla (s)", "NUTS in all (s)", "after warm-up (s)", "in all / pyinla", "least ESS"
    print_header("NumPyro on Germany's BYM2", "draws", *columns, *AGREEMENT)
    cells = seconds, whole, sampling, whole / seconds, convergence(values)[:, 1].min()
    print_row(f"{chains} × {draws:,}", *cells, *differences, "yes" if agree else "NO")
    return bool(agree)


PEERS = {"r-inla": r_inla, "tmb": tmb, "numpyro": numpyro}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choices = f"for R-INLA: {', '.join(MODELS)}; by default the first {len(DEFAULT_MODELS)}"
    parser.add_argument("models", nargs="*", metavar="MODEL", help=choices)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--numpyro-python", default=sys.executable, help="an interpreter that has NumPyro")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.models) - set(MODELS):
        parser.error(f"unknown model {', '.join(sorted(unknown))}; choose from {', '.join(MODELS)}")
    probes = {
        "r-inla": ("Rscript", "-e", "library(INLA)"),
        "tmb": ("Rscript", "-e", "library(TMB)"),
        "numpyro": (options.numpyro_python, "-c", "import numpyro"),
    }
    print_hardware()
    found = [name for name in options.peers if succeeds(*probes[name])]
    if skipped := [name for name in options.peers if name not in found]:
        print(f"\nSkipped, as not installed: {', '.join(skipped)}.")
    agreements = [PEERS[name](options) for name in found]
    return int(not all(agreements))


if __name__ == "__main__":
    raise SystemExit(main())
