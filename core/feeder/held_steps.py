"""A run.dss that gets past the steps at which the model's own controls hunt."""

from dataclasses import replace

from varplan.core.feeder.export import disable_lines, script_bytes, word
from varplan.core.feeder.horizon import Horizon
from varplan.models.solves import RUN_SCRIPT, STEPS_SCRIPT, ControlState, Deck, TimeSeriesResult

_HEADING = (
    "! OpenDSS stops with error 485 where controls hunt. At those steps, and the one after each,",
    "! the taps and banks are put where the reported run left them, and are held there.",
)


def with_held_steps(deck: Deck, series: TimeSeriesResult, horizon: Horizon) -> Deck:
    """`series` is the deck's own run, made with `self_check`."""
    count = len(series.loss_kw)
    held = sorted({step + later for step in series.hunting for later in (0, 1)} - {count})
    if not held:
        return deck

    def solve(first: int, stop: int) -> str:
        return f"Solve number={round(horizon.weights_h[first:stop].sum() / horizon.step_h)}"

    controls = [*series.regulators, *(c.name for own in series.bank_controls.values() for c in own)]
    lines, done = [*_HEADING], 0
    for step in held:
        if step > done:
            lines.append(solve(done, step))
        if step > done or not step:
            lines += disable_lines(controls)
        lines += [*_state_lines(series, series.starts[step]), solve(step, step + 1)]
        done = step + 1
        if step not in series.hunting and done not in series.hunting:
            lines += [f"Edit {word(name)} enabled=yes" for name in controls]
    if done < count:
        lines.append(solve(done, count))
    run = deck.files[RUN_SCRIPT].rstrip().removesuffix(b"Solve")
    files = {
        RUN_SCRIPT: run + f"Redirect {STEPS_SCRIPT}\n".encode(),
        STEPS_SCRIPT: script_bytes(lines, deck.encoding),
    }
    return replace(deck, files={**deck.files, **files})


def _state_lines(series: TimeSeriesResult, state: ControlState) -> list[str]:
    lines = [
        f"Edit {word(control.transformer)} wdg={control.tap_winding} tap={tap!r}"
        for control, tap in zip(series.regulators.values(), state.taps, strict=False)
    ]
    for name, steps in zip(series.bank_controls, state.bank_steps, strict=True):
        bank = word(f"Capacitor.{name}")
        lines.append(f"Edit {bank} states=[{' '.join(map(str, steps))}]")
        lines.append(f"{'Close' if any(steps) else 'Open'} {bank} 1")
    return lines
