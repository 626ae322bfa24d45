"""How time and memory grow with threads, rows, nodes and constraints.

usage: python benchmarks/scaling.py [SECTION ...] [--quick]

Each fit is the whole call with its summary tables, in a fresh process; the best of up to three. "Peak" is
that process's memory, and "added" the part above what the imports and the data had needed.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import models
from measuring import best_of, in_fresh_process, peak_mib, print_hardware, print_header, print_row

Maker = Callable[[], models.Workload]


class Cost(NamedTuple):
    nodes: int
    factorisations: int
    seconds: float
    peak: float
    added: float


COLUMNS = "nodes", "factorisations", "seconds", "peak MiB", "added MiB"


def _measure(make: Maker) -> Cost:
    workload = make()
    models.series(50).fit()  # imports what a fit loads on first use
    before = peak_mib()
    seconds, fit = best_of(workload.fit, runs=3, budget=30)
    return Cost(models.node_count(fit), fit.diagnostics.factorisations, seconds, peak_mib(), peak_mib() - before)


def measure(make: Maker) -> Cost:
    return in_fresh_process(_measure, make)


def compare(title: str, makers: dict[str, Maker]) -> None:
    """A row for each model, with its cost over the first one's."""
    print_header(title, "model", *COLUMNS, "time ratio", "peak ratio", "added ratio")
    first = None
    for name, make in makers.items():
        cost = measure(make)
        first = first or cost
        added = cost.added / first.added if first.added else ""
        print_row(name, *cost, cost.seconds / first.seconds, cost.peak / first.peak, added)


def _alternate(make: Maker, rounds: int) -> tuple[int, float, float]:
    """The nodes, and the median seconds on one thread and on two. Taking turns evens out a host's changing pace."""
    workload = make()
    nodes = models.node_count(workload.fit())
    seconds = [[best_of(partial(workload.fit, num_threads=count), 1)[0] for count in (1, 2)] for _ in range(rounds)]
    one, two = map(statistics.median, zip(*seconds, strict=True))
    return nodes, one, two


def threads(quick: bool) -> None:
    makers: dict[str, Maker] = {
        "space × time": partial(models.space_time, 3 if quick else 12),
        "AR1 ⊗ AR1 lattice": partial(models.ar1_lattice, 30 if quick else 100),
        "crossed effects": partial(models.crossed, *((2_000, 100, 20) if quick else (200_000, 10_000, 500))),
        "series": partial(models.series, 1_000 if quick else 100_000),
    }
    print_header("Threads", "model", "nodes", "one (s)", "two (s)", "speed-up")
    for name, make in makers.items():
        nodes, one, two = in_fresh_process(_alternate, make, 1 if quick else 7)
        print_row(name, nodes, one, two, one / two)


def rows(quick: bool) -> None:
    few, levels = (1_000, (50, 10)) if quick else (100_000, (1_000, 100))
    makers: dict[str, Maker] = {f"crossed, {n:,} rows": partial(models.crossed, n, *levels) for n in (few, 10 * few)}
    compare("Ten times the rows", makers)


def length(quick: bool) -> None:
    short = 200 if quick else 50_000
    compare("Ten times the length", {f"ar1, {n:,} steps": partial(models.series, n) for n in (short, 10 * short)})


def replicates(quick: bool) -> None:
    count = 50 if quick else 2_000
    free, constrained = (partial(models.replicated_walks, count, constr) for constr in (False, True))
    compare(f"An rw1 with {count:,} replicates", {"unconstrained": free, "constrained": constrained})


def interaction(quick: bool) -> None:
    years = 3 if quick else 12
    print_header("Interaction of type IV", "model", *COLUMNS)
    print_row(f"Germany × {years} years", *measure(partial(models.space_time, years, type_iv=True)))


def lattice(quick: bool) -> None:
    sides = (15, 50) if quick else (300, 1000)
    compare("Besag lattice", {f"{side} × {side}": partial(models.besag_lattice, side) for side in sides})


def imports(quick: bool) -> None:
    modules = "numpy, scipy.sparse, pandas, formulaic", "pyinla"
    script = "import time; began = time.perf_counter(); import {}; print(time.perf_counter() - began)"
    rounds = [
        [float(subprocess.check_output([sys.executable, "-c", script.format(names)])) for names in modules]
        for _ in range(1 if quick else 10)
    ]
    theirs, ours = map(min, zip(*rounds, strict=True))
    print_header("Import", "modules", "seconds", "ratio")
    print_row(modules[0], theirs, 1.0)
    print_row(modules[1], ours, ours / theirs)


SECTIONS = {section.__name__: section for section in (threads, rows, length, replicates, interaction, lattice, imports)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    print_hardware()
    for name in options.sections or SECTIONS:
        SECTIONS[name](options.quick)


if __name__ == "__main__":
    main()
