"""The paper's claims as a page, with a table and a figure for each."""

import inspect
import os
from collections.abc import Iterable

from matplotlib.figure import Figure

from lorentz_gym.reports import pages
from lorentz_gym.reports.figures import new_figure, png
from lorentz_gym.reports.tables import Table
from lorentz_gym.runtime.errors import require_choice
from lorentz_gym.runtime.files import output_folder, write_atomically
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.theory_baselines.paper.claims import CLAIMS, Plot

_HEADER = ("check", "measured", "predicted", "tolerance", "holds")
_PAPER = (
    'Zhong, Frim and DeWeese, "Optimal active engines obey the thermodynamic Lorentz force law".'
)


def reproduce(
    out: str | os.PathLike[str], claims: Iterable[str] = (), *, progress: Progress = silent
) -> pages.Report:
    """Measure the paper's claims, and write a page and a PNG for each into a folder.

    Args:
        out: The folder.
        claims: Their names, such as "angle-clamp". By default all.
        progress: Called with each claim's name as it begins.

    Returns:
        The page. Its `data["claims"]` lists each claim's checks, and its `notes` name any that
        does not hold.
    """
    names = [claims] if isinstance(claims, str) else list(claims) or list(CLAIMS)
    for name in names:
        require_choice("claim", name, CLAIMS)
    folder, sections, tables, data = output_folder(out), [], [], {}
    for name in names:
        progress(name)
        checks, plot = CLAIMS[name]()
        rows = [(*check, "yes" if check.holds else "NO") for check in checks]
        tables.append(Table(_HEADER, rows))
        sections.append(pages.Section(name, statement(name), tables[-1], figure := _drawn(plot)))
        write_atomically(folder / f"{name}.png", png(figure))
        data[name] = [check._asdict() | {"holds": check.holds} for check in checks]
    notes = [
        f"The claim {name} does NOT hold."
        for name, checks in data.items()
        if not all(check["holds"] for check in checks)
    ]
    page = pages.write_report(folder, "The paper, reproduced", _PAPER, sections, notes)
    return pages.Report(page, tables, notes, {"claims": data})


def statement(claim: str) -> str:
    """What the claim of this name says."""
    return " ".join((inspect.getdoc(CLAIMS[claim]) or "").split())


def _drawn(plot: Plot) -> Figure:
    figure, (axes,) = new_figure(1, 1)
    for label, (x, y) in plot.lines.items():
        axes.plot(x, y, "-" if label.startswith("predicted") else "o", label=label, markersize=4)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, xscale=plot.scales[0], yscale=plot.scales[1])
    axes.legend(frameon=False)
    return figure
