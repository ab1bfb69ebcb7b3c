"""How well the allocated loads reproduce the meter, in words that the screen and the page share."""

from varplan.core.report.notation import counted, number
from varplan.models.allocation import AllocationReport


def allocation_lines(report: AllocationReport | None) -> list[str]:
    if report is None:
        return []
    lines = [report.method]
    lines += [
        f"In {found.unit}, the meter peaks at {number(found.measured_peak)} and the model at"
        f" {number(found.modelled_peak)}. In 99% of the steps they differ by"
        f" {number(found.p99_pct, 2)}% of that peak or less, and at worst by"
        f" {number(found.worst_pct, 2)}%, at {found.worst_at}."
        for found in report.mismatch
    ]
    if report.worst_phase_pct is not None:
        lines.append(f"No phase is out by more than {number(report.worst_phase_pct, 2)}%.")
    if report.unexplained_steps:
        steps = "; ".join(
            f"{number(step.kvar, 0, signed=True)} kvar at {step.when}"
            for step in report.largest_steps
        )
        lines.append(
            f"The measured kvar has {counted(report.unexplained_steps, 'step')} like the switching"
            f" of a bank that the model does not show. The largest: {steps}."
        )
    return lines
