"""How much memory there is, and making the most of it."""

from __future__ import annotations

import os

import numpy as np

from pyinla.errors import PyINLAError

ALWAYS_FITS = 2**28  # bytes


def memory_limit() -> float:
    """The bytes of memory that this machine, or the container that we run in, has."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return np.inf
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(limit, float(file.read()))
    except (OSError, ValueError):
        return limit


def admit(factor_bytes: int) -> None:
    """Refuse a factor that cannot fit, before it is allocated."""
    needed = 3 * factor_bytes  # the factor, its selected inverse and their indices
    if needed > ALWAYS_FITS and needed > (limit := memory_limit()):
        raise PyINLAError(
            f"The Cholesky factor and its selected inverse need about {needed / 2**30:,.1f} GiB, and this machine has "
            f"{limit / 2**30:,.1f} GiB. Use fewer nodes (a coarser mesh, fewer groups) or a sparser model."
        )


def reuse_freed_memory() -> None:
    """glibc hands a freed array back to the system, and faults the next one in page by page, until it has seen a
    larger block freed (of at most 32 MiB). This block is never touched, so it costs nothing."""
    np.empty(31 * 2**20, np.uint8)
