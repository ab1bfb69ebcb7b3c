"""An experiment's plots: each is described once, and drawn for the page and as image files."""

import io
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varplan.core.batch.experiment.statistics import Experiment, Target
from varplan.core.report.charts.chart import BLUE, GREEN, GREY, INK, ORANGE, RED, Marks
from varplan.core.report.notation import shortened

_COLOURS = (BLUE, ORANGE, GREEN, RED, "#7a4fa3", INK, "#b59a00", GREY)
_MARKERS = "os^vDPX*"
_NAME_LETTERS = 28


class Plot(NamedTuple):
    file_stem: str
    title: str
    x_label: str
    y_label: str
    marks: list[Marks]
    is_probability: bool


def plots(experiment: Experiment) -> list[Plot]:
    return [*_convergence(experiment), *(_time_to(experiment, t) for t in experiment.targets)]


def _convergence(experiment: Experiment) -> list[Plot]:
    """Studies share a plot if their objectives share a unit."""
    by_unit: dict[str, list[Marks]] = {}
    for variant, colour in zip(experiment.variants, _COLOURS, strict=False):
        if curves := variant.convergence():
            generations, name = np.arange(len(curves.best)), shortened(variant.name, _NAME_LETTERS)
            best = Marks("line", generations, curves.best, colour, f"{name}: best so far")
            mean = Marks(
                "line", generations, curves.mean, colour, f"{name}: population mean", dashed=True
            )
            by_unit.setdefault(variant.objective_unit, []).extend([best, mean])
    found = []
    for number, (unit, marks) in enumerate(by_unit.items(), 1):
        stem = "convergence" if number == 1 else f"convergence-{number}"
        # Beside a population's mean, the differences between the best plans are hard to see.
        for suffix, title, shown in (
            ("", "Convergence, averaged over the runs", marks),
            ("-best", "The best plan so far, averaged over the runs", marks[::2]),
        ):
            found.append(
                Plot(stem + suffix, title, "Generation", f"Objective, {unit}", shown, False)
            )
    return found


def _time_to(experiment: Experiment, target: Target) -> Plot:
    marks = []
    for variant, colour in zip(experiment.variants, _COLOURS, strict=False):
        times, name = variant.time_to(target), shortened(variant.name, _NAME_LETTERS)
        label = f"{name}: {times.misses} of {len(variant.runs)} runs missed"
        marks.append(Marks("dots", times.seconds, times.probabilities, colour, label, size_px=5))
    stem = f"time-to-target-{target.label or target.figure.replace('+', '')}"
    return Plot(stem, f"Time to {target}", "Seconds of search", "Share of all runs", marks, True)


def image_files(drawn: Sequence[Plot]) -> dict[str, bytes]:
    """A PNG and a PDF of each."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    files = {}
    for plot in drawn:
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        axes = figure.subplots()
        lines = []
        for index, marks in enumerate(plot.marks):
            x, y = np.asarray(marks.x, float), np.asarray(marks.y, float)
            dots = marks.kind == "dots" or len(x) == 1
            lines += axes.plot(
                x,
                y,
                color=marks.colour,
                linestyle="none" if dots else "--" if marks.dashed else "-",
                marker=_MARKERS[index % len(_MARKERS)] if dots else "none",
                markersize=3.5,
            )
        legend = axes.legend(lines, [marks.label for marks in plot.marks], fontsize="small")
        axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *legend.get_texts()):
            text.set_parse_math(False)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.grid(color="#e6eaee")
        axes.set_xlim(left=0)
        if plot.is_probability:
            axes.set_ylim(0, 1)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        for kind in ("png", "pdf"):
            buffer = io.BytesIO()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
                figure.savefig(buffer, format=kind, dpi=200)
            files[f"{plot.file_stem}.{kind}"] = buffer.getvalue()
    return files
