"""What a control at each site would measure at every step, as the base case recorded it."""

import numpy as np

from varplan.core.feeder.feeder import Feeder
from varplan.core.planning.actions.action import BankDevice
from varplan.core.planning.actions.new_bank import bank_actions
from varplan.core.planning.candidates import Site
from varplan.core.planning.decision_space import DecisionSpace
from varplan.models.bounds import MAX_SITE_STEPS
from varplan.models.circuit import Complexes, Floats
from varplan.models.errors import InputError
from varplan.models.solves import RecordedChannels, TimeSeriesResult

_FLOWS_FOR_CLUSTERING = 24
_MOST_CURRENT_SAMPLES = 2_000_000


def feed_rows(feeder: Feeder, site: Site) -> slice:
    assert site.feed
    return feeder.circuit.branches[site.feed.branch].rows(site.feed.terminal)


def sensor_rows(feeder: Feeder, site: Site) -> slice:
    assert site.sensor
    return feeder.circuit.branches[site.sensor.branch].rows(site.sensor.terminal)


def first_phase(rows: slice) -> slice:
    return slice(rows.start, rows.start + 1)


def base_channels(
    feeder: Feeder,
    space: DecisionSpace,
    steps: int,
    meter: slice | None,
) -> RecordedChannels:
    """What the base case has to record for any plan's controls to be set."""

    def offering(mode: str) -> list[Site]:
        columns = [option.mode == mode for option in space.options]
        return [space.sites[row] for row in np.flatnonzero(space.usable[:, columns].any(axis=1))]

    automatic, semi_automatic = offering("automatic"), offering("semi-automatic")
    actions = [a for plan in (space.pinned, *space.given) for a in bank_actions(plan) if a.switched]
    if space.coordinated:
        automatic += [site for a in actions for site in (a.site, a.units[0][0])]
        if banks := [
            s
            for d in space.free_devices
            if isinstance(d, BankDevice)
            for s in (d.site, d.unit_sites[0])
        ]:
            automatic += [*banks, *space.candidates]
        automatic = list(dict.fromkeys(automatic))
    if steps * max(len(automatic), len(semi_automatic)) > MAX_SITE_STEPS:
        raise InputError(
            f"Switched banks at {len(space.sites):,} candidates over {steps:,} steps would not fit"
            " in memory. Name fewer --candidates, or bring a coarser profile."
        )
    spread = space.sites[:: max(1, len(space.sites) // _FLOWS_FOR_CLUSTERING)]
    types = [*space.options, *(action.type for action in actions)]
    controls = {space.study.control_type, *(option.switching.control for option in types)}
    by_feed = not space.coordinated or "pf" in controls or any(t.steps > 1 for t in types)
    flows = [feed_rows(feeder, site) for site in (*automatic * by_feed, *spread) if site.feed]
    if space.coordinated:
        sensors = [sensor_rows(feeder, site) for site in automatic if site.sensor]
        by_current = "current" in controls or steps * len(sensors) <= _MOST_CURRENT_SAMPLES
        flows += [*sensors, *map(first_phase, sensors * by_current)]
    flows = [meter, *flows] if meter else flows
    voltages = [feeder.node_quantities.get(n) for s in automatic for n in _sensed_nodes(feeder, s)]
    if space.coordinated:
        voltages += [feeder.node_quantities.get(s.load.nodes[0]) for s in semi_automatic if s.load]
    return RecordedChannels(
        terminals=tuple({(rows.start, rows.stop): rows for rows in flows}.values()),
        monitored=tuple(dict.fromkeys(quantity for quantity in voltages if quantity is not None)),
        loads=tuple(dict.fromkeys(site.load.name for site in semi_automatic if site.load)),
        banks=tuple(bank.element for bank in feeder.circuit.banks),
    )


def _sensed_nodes(feeder: Feeder, site: Site) -> list[int]:
    """Those that a PT may be on: the bank's own first phase, and the first of its sensor."""
    rows = [sensor_rows(feeder, site).start] if site.sensor else []
    return [site.nodes[0], *feeder.circuit.row_node[rows].tolist()]


class Signals:
    """Each array runs over the steps of the horizon."""

    def __init__(self, feeder: Feeder, channels: RecordedChannels, series: TimeSeriesResult):
        self._feeder, self._series = feeder, series
        self._terminals = {(t.start, t.stop): n for n, t in enumerate(channels.terminals)}
        self._voltages = {quantity: n for n, quantity in enumerate(channels.monitored)}
        self._loads = {name: n for n, name in enumerate(channels.loads)}

    def has(self, rows: slice) -> bool:
        return (rows.start, rows.stop) in self._terminals

    def kva(self, rows: slice) -> Complexes:
        """Into these conductors."""
        return self._series.terminal_kva[:, self._terminals[rows.start, rows.stop]].astype(complex)

    def feed_kva(self, site: Site) -> Complexes:
        return self.kva(feed_rows(self._feeder, site))

    def has_voltage(self, node: int) -> bool:
        return self._feeder.node_quantities.get(node) in self._voltages

    def voltage_pu(self, node: int) -> Floats:
        column = self._voltages[self._feeder.node_quantities[node]]
        return self._series.quantity_pu[:, column].astype(float)

    def load_kvar(self, site: Site) -> Floats:
        assert site.load
        return self._series.load_kvar[:, self._loads[site.load.name]].astype(float)
