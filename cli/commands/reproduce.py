"""reproduce: measured against predicted for each claim of the paper, with its figure."""

import argparse
import inspect

from matplotlib.figure import Figure

from lorentz_gym.cli.inputs import unused_folder
from lorentz_gym.cli.output import Output, status_line
from lorentz_gym.reports import pages
from lorentz_gym.reports.figures import new_figure
from lorentz_gym.reports.tables import Table
from lorentz_gym.runtime.errors import require_choice
from lorentz_gym.runtime.files import output_folder, write_atomically
from lorentz_gym.theory_baselines.paper.claims import CLAIMS, Plot

_HEADER = ("check", "measured", "predicted", "tolerance", "holds")
_PAPER = (
    'Zhong, Frim and DeWeese, "Optimal active engines obey the thermodynamic Lorentz force law".'
)


def run(args: argparse.Namespace) -> Output:
    for name in args.claims:
        require_choice("claim", name, CLAIMS)
    folder, sections, data, lines = output_folder(args.out or unused_folder("paper")), [], {}, []
    with status_line() as progress:
        for name in args.claims or CLAIMS:
            progress(name)
            checks, plot = CLAIMS[name]()
            statement = " ".join((inspect.getdoc(CLAIMS[name]) or "").split())
            table = Table(_HEADER, [(*check, "yes" if check.holds else "NO") for check in checks])
            sections.append(pages.Section(name, statement, table, figure := _drawn(plot)))
            write_atomically(folder / f"{name}.png", pages.png(figure))
            data[name] = [check._asdict() | {"holds": check.holds} for check in checks]
            lines.append(f"{name}: {statement}\n{table}")
    page = pages.write_report(folder, "The paper, reproduced", _PAPER, sections)
    failed = any(not check["holds"] for checks in data.values() for check in checks)
    return Output(
        {"claims": data, "report": str(page)}, "\n\n".join([*lines, f"Open {page}"]), int(failed)
    )


def _drawn(plot: Plot) -> Figure:
    figure, (axes,) = new_figure(1, 1)
    for label, (x, y) in plot.lines.items():
        axes.plot(x, y, "-" if label.startswith("predicted") else "o", label=label, markersize=4)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, xscale=plot.scales[0], yscale=plot.scales[1])
    axes.legend(frameon=False)
    return figure
