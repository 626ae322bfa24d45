"""What the benchmarks share: clocks, fresh processes and Markdown tables."""

from __future__ import annotations

import multiprocessing
import os
import platform
import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

from pyinla.linalg.memory import memory_limit
from pyinla.linalg.threads import available_cores

Result = TypeVar("Result")

#: A job is repeated this many times, or until it has used this many seconds.
RUNS, BUDGET = 5, 4.0


def best_of(job: Callable[[], Result], runs: int = RUNS, budget: float = BUDGET) -> tuple[float, Result]:
    """The least wall time of several runs, and the last result. No result is held while another is made."""
    times: list[float] = []
    while True:
        began = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - began)
        if len(times) >= runs or sum(times) >= budget:
            return min(times), result
        del result


def in_fresh_process(job: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def _system_field(file: str, name: str) -> str | None:
    found = Path(file).exists() and re.search(rf"^{name}\s*:\s*(.+)$", Path(file).read_text(), re.MULTILINE)
    return found[1] if found else None


def peak_mib() -> float:
    """The most memory that this process has held; NaN on Windows."""
    if peak := _system_field("/proc/self/status", "VmHWM"):  # Linux's getrusage would count the parent's peak too
        return float(peak.split()[0]) / 2**10
    if sys.platform == "win32":
        return np.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def print_hardware() -> None:
    processor = _system_field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    load = f" Load average at the start: {os.getloadavg()[0]:.1f}." if hasattr(os, "getloadavg") else ""
    print(
        f"{processor}, {available_cores()} cores, {memory_limit() / 2**30:.0f} GiB, {platform.system()}; "
        f"Python {platform.python_version()}, numpy {np.__version__}, scipy {scipy.__version__}.{load}"
    )


def print_header(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    print_row(*columns)
    print("|---" + "|--:" * (len(columns) - 1) + "|", flush=True)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(_text, cells)) + " |", flush=True)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
