"""reproduce: measured against predicted for each claim of the paper, with its figure."""

import argparse
import inspect

from matplotlib.figure import Figure

from lorentz_gym.cli import report
from lorentz_gym.cli.claims import CLAIMS, Plot
from lorentz_gym.cli.figures import new_figure
from lorentz_gym.cli.inputs import unused_folder
from lorentz_gym.cli.output import Output, Table, status_line
from lorentz_gym.physics.cache import output_folder, write_atomically
from lorentz_gym.physics.errors import require_choice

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
            sections.append(report.Section(name, statement, table, figure := _drawn(plot)))
            write_atomically(folder / f"{name}.png", report.png(figure))
            data[name] = [check._asdict() | {"holds": check.holds} for check in checks]
            lines.append(f"{name}: {statement}\n{table}")
    page = report.write_report(folder, "The paper, reproduced", _PAPER, sections)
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
