"""What all pictures share: their axes, colours and plain text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from pyinla.errors import PyINLAError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

#: For every label that holds a user's text, in which a dollar sign is a dollar sign.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE = COLOURS[0]
REFERENCE: dict[str, Any] = {"color": "0.55", "linewidth": 0.7, "zorder": 0.5}


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 3.4)) -> Axes:
    """The caller's axes, or those of a new figure of this size in inches."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise PyINLAError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def finish(ax: Axes, xlabel: object = None, ylabel: object = None) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel is not None:
        ax.set_xlabel(str(xlabel), **PLAIN_TEXT)
    if ylabel is not None:
        ax.set_ylabel(str(ylabel), **PLAIN_TEXT)
    return ax


def short_dates(axis: Axis) -> None:
    """Ticks that do not repeat the year, and so do not run into each other."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def legend(ax: Axes, handles: Sequence[Any], labels: Iterable[object], title: object = None) -> None:
    # The texts are set afterwards, since matplotlib drops a label that starts with an underscore.
    box = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize="small", title_fontsize="small")
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=str(label), **PLAIN_TEXT)
    if title is not None:
        box.set_title(str(title))
        box.get_title().set(**PLAIN_TEXT)


def label_text(label: object) -> str:
    """A row's label; the parts of a grouped one are joined by commas."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, float):  # a whole number may be an id, of which every digit counts
        return f"{label:.15g}" if label.is_integer() else f"{label:g}"
    return str(label).removesuffix(" 00:00:00")
