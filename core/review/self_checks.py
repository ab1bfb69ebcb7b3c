"""A run checks itself: that the engine did what the study takes it to have done."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.core.feeder.horizon import Horizon
from varplan.models.bank import Bank
from varplan.models.solves import BankOutput, TimeSeriesResult, Trip

_KVAR_TOLERANCE = 0.01
_UNREPEATED = (
    "the banks do not switch the same way from one cycle of the horizon to the next. The yearly"
    " figures repeat the first cycle: study a longer --profile."
)


def failed_self_checks(
    feeder: Feeder,
    horizon: Horizon,
    base: TimeSeriesResult,
    series: TimeSeriesResult,
    banks: Sequence[Bank],
) -> list[str]:
    """One sentence for each failure. `banks` are those that the plan creates.

    `series` is the plan's run, made with `self_check` and with the banks' elements recorded.
    """
    failures = [text for bank in banks for text in _wrong_output(feeder, bank, series)]
    if series.unscaled_kw is None:
        failures.append("the circuit did not solve with its load scaled, so that is untested.")
    elif unscaled := series.unscaled_kw:
        failures.append(
            f"scaling the load did not move {sum(unscaled.values()):,.0f} kW of it, such as"
            f" {max(unscaled, key=lambda name: unscaled[name])}. The checks at other load levels"
            " and the test for hunting do not cover that load."
        )
    if fails_to_repeat(base, series):
        failures.append(f"with the plan, {_UNREPEATED}")
    failures += [f"with the plan, {_tripping(horizon, trip)}" for trip in new_trips(base, series)]
    return [f"A self-check failed: {text}" for text in failures]


def fails_to_repeat(base: TimeSeriesResult, series: TimeSeriesResult) -> bool:
    """Whether it is the plan that keeps the banks from settling into a cycle."""
    return bool(series.next_start and not base.next_start)


def new_trips(base: TimeSeriesResult, series: TimeSeriesResult) -> list[Trip]:
    """Protection that a plan makes operate, or operate sooner. Load that is cut off loses nothing,
    so such a plan would look like a saving.
    """
    before = {name: trip.step for trip in base.trips for name in trip.devices}
    return [t for t in series.trips if any(t.step < before.get(n, math.inf) for n in t.devices)]


def base_case_doubts(horizon: Horizon, base: TimeSeriesResult) -> Iterator[str]:
    if base.next_start:
        yield f"A self-check failed: in the base case, {_UNREPEATED}"
    for trip in base.trips:
        yield (
            f"In the base case, {_tripping(horizon, trip)} The figures leave that load out. If it"
            " should not operate, raise its rating or disable it."
        )


def _tripping(horizon: Horizon, trip: Trip) -> str:
    return (
        f"{', '.join(trip.devices)} operates at {horizon.when(trip.step)}, and from then on"
        f" {trip.dead_kw:,.0f} kW of load is cut off."
    )


def _wrong_output(feeder: Feeder, bank: Bank, series: TimeSeriesResult) -> Iterator[str]:
    for name in bank.elements:
        if not (output := series.bank_output.get(name)):
            continue
        rated = bank.kvar / bank.steps * _voltage_squared(feeder, bank, output)
        if not (rated > 0 and abs(output.kvar - rated) <= _KVAR_TOLERANCE * rated):
            yield (
                f"Capacitor.{name} at bus {bank.bus} delivers {output.kvar:,.0f} kvar, where its"
                f" rating and voltage give {rated:,.0f}. Do not rely on this plan's figures."
            )
            return


def _voltage_squared(feeder: Feeder, bank: Bank, output: BankOutput) -> float:
    """In per unit of the rating, as a mean over the bank's units."""
    circuit = feeder.circuit
    at_bus = np.flatnonzero(circuit.node_bus == feeder.bus_numbers.get(bank.bus.lower(), -2))
    by_phase = dict(zip(circuit.node_phase[at_bus].tolist(), output.volts[at_bus], strict=True))
    volts = np.array([by_phase.get(phase, 0) for phase in bank.nodes])
    if bank.connection == "delta":
        across = volts - np.roll(volts, 1)
    else:
        across = volts * (math.sqrt(3) if len(volts) > 1 else 1)
    return float(np.mean(np.abs(across / (1e3 * bank.kv)) ** 2))
