"""The process of EPRI's engine. It changes its working folder, and holds one circuit."""

from __future__ import annotations

import ctypes
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from py_dss_interface import DSS

from varplan.core.engine.epri.messages import Refusal, Replay, Replayed
from varplan.core.engine.process import Tick, serve
from varplan.models.errors import OutputError

if TYPE_CHECKING:  # it brings SciPy, which this process need not wait for
    from varplan.models.circuit import Ints

_TICK_SECONDS = 0.2
_POLL_SECONDS = 0.001
_PATIENCE_SECONDS = 300
_SECONDS_AFTER_ERROR = 5
_SNAPSHOT = 0
_SAME_HOUR = 1e-4


class _RefusedError(Exception):
    """Its text follows the words "EPRI's engine"."""


def _text(read: Callable[[], Any]) -> Any:
    """py-dss-interface cannot decode text in a code page, but its error holds the bytes."""
    try:
        return read()
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")


def _keys(names: Iterable[str]) -> list[tuple[str, int]]:
    """The engines spell accents differently, so such names are told apart by their order."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        plain = re.sub(r"[^ -~]|\?", "", name).lower()
        keys.append((plain, seen[plain]))
        seen[plain] += 1
    return keys


class _Engine:
    """EPRI's OpenDSS, reading its files from `folder`."""

    def __init__(self, folder: Path) -> None:
        self.dss: Any = DSS()
        self.dss.dssinterface.allow_forms = 0
        version = re.search(r"\d+(\.\d+)+", self.dss.dssinterface.version)
        build = self.dss.backend.partition("-")[2]
        self.name = f"OpenDSS {version[0] if version else '(no version)'}, {build}"
        # py-dss-interface's own call cuts this pointer to 32 bits, and crashes.
        self._error_text = self.dss._dss_obj.ErrorDesc
        self._error_text.restype = ctypes.c_char_p
        self._threaded = build == "Delphi"
        os.chdir(folder)
        self.dss.text("Set DataPath=.")

    def _error(self) -> tuple[int, str]:
        """The latest one's number and text. A fault that the engine passes over has no number."""
        code = self.dss.errorinterface.error_code
        return code, " ".join((self._error_text() or b"").decode("latin-1").split())

    def load(self, script: str) -> str:
        """Returns the last fault that the engine passed over, or nothing."""
        _text(lambda: self.dss.text(f"Redirect {script}"))
        code, said = self._error()
        if code:
            raise _RefusedError(f"refuses the export: {said or f'error {code}'}")
        return said

    def solve(self) -> str:
        """One step. Returns why it did not settle, or nothing."""
        solution = self.dss.solution
        if self._threaded:
            solution.total_time = 0.0
        _text(lambda: self.dss.text("Solve"))
        # The Delphi engine solves in a thread, and a few in a hundred of its Solve commands return
        # before that is done, with the thread shown as idle. Its last act is to add to the timer.
        said, deadline = "", time.monotonic() + _PATIENCE_SECONDS
        while self._threaded and not solution.total_time and time.monotonic() < deadline:
            if not said and (said := self._error()[1]):
                deadline = time.monotonic() + _SECONDS_AFTER_ERROR
            time.sleep(_POLL_SECONDS)
        said = self._error()[1] or said
        if self._threaded and not solution.total_time:
            return said or "it gives no answer"
        return said or ("" if solution.converged else "it does not converge")

    def places(self, node_names: tuple[str, ...]) -> Ints:
        """Where each node stands in the engine's voltages, after a ground in front. -1 if not."""
        listed = _text(lambda: self.dss.circuit.y_node_order)
        own = listed.strip("\0").split("\0") if isinstance(listed, str) else listed
        place = {key: number for number, key in enumerate(_keys(own), start=1)}
        return np.array([0, *(place.get(key, -1) for key in _keys(node_names[1:]))])

    def source_kva(self) -> complex:
        """The engine's total counts current sources, and its `vsources` stop at a disabled one."""
        self.dss.circuit.set_active_class("Vsource")
        total, more = 0j, self.dss.active_class.first()
        while more:
            element = self.dss.cktelement
            powers = element.powers[: 2 * element.num_conductors]
            total -= complex(sum(powers[::2]), sum(powers[1::2]))
            more = self.dss.active_class.next()
        return total

    def is_closed(self, capacitor: str) -> bool:
        if self.dss.circuit.set_active_element(f"Capacitor.{capacitor}") in (-1, "-1"):
            return False
        return any(abs(power) > 1e-3 for power in self.dss.cktelement.powers)


def _replay(engine: _Engine, request: Replay, tick: Tick) -> Replayed:
    """`tick` hears of the steps that are done, and of how many there are."""
    remark = engine.load(request.script)
    circuit, solution = engine.dss.circuit, engine.dss.solution
    step_h = None if solution.mode == _SNAPSHOT else solution.step_size / 3600
    steps = 1 if step_h is None else solution.number
    solution.number = 1
    start_h = solution.dbl_hour
    for _ in range(request.lead_in_rounds):
        for _ in range(steps):
            engine.solve()
            tick((0, steps))
        solution.dbl_hour = start_h
    loss_kw, source_kva = np.zeros(steps), np.zeros(steps, complex)
    counted, closed = np.ones(steps, bool), np.zeros((steps, len(request.capacitors)), bool)
    lowest_v, highest_v = np.full(len(request.node), np.inf), np.zeros(len(request.node))
    unsettled, ticked = np.array(request.unsettled_hours), 0.0
    for step in range(steps):
        failure = engine.solve()
        hour = 0.0 if step_h is None else solution.dbl_hour
        counted[step] = not (abs(unsettled - hour) < _SAME_HOUR).any()
        if failure and counted[step]:
            when = "the snapshot" if step_h is None else f"hour {hour:g}"
            raise _RefusedError(f"does not solve {when}: {failure}")
        if step == 0:
            places = engine.places(request.node_names)
            node, other_node = places[request.node], places[request.other_node]
            if len(missing := request.node[node < 0]):
                raise _RefusedError(f"builds no node {request.node_names[missing[0]].lower()}")
        loss_kw[step], source_kva[step] = circuit.losses[0] / 1e3, engine.source_kva()
        closed[step] = [engine.is_closed(name) for name in request.capacitors]
        if counted[step]:
            volts = np.array([0.0, 0.0, *circuit.y_node_varray]).view(complex)
            magnitude_v = abs(volts[node] - volts[other_node])
            np.minimum(
                lowest_v, magnitude_v, out=lowest_v, where=magnitude_v >= request.dead_below_v
            )
            np.maximum(highest_v, magnitude_v, out=highest_v)
        if time.monotonic() - ticked > _TICK_SECONDS:
            ticked = time.monotonic()
            tick((step + 1, steps))
    return Replayed(
        engine.name, remark, step_h, loss_kw, source_kva, counted, lowest_v, highest_v, closed
    )


def _start(scratch: Path, tick: Tick) -> Callable[[tuple[dict[str, bytes], Replay]], object]:
    engine = _Engine(scratch)

    def answer(job: tuple[dict[str, bytes], Replay]) -> Replayed | Refusal:
        files, request = job
        try:
            for name, content in files.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_bytes(content)
        except OSError as error:
            raise OutputError(f"A temporary folder cannot be written: {error}.") from None
        try:
            return _replay(engine, request, tick)
        except _RefusedError as error:
            return Refusal(engine.name, str(error))

    return answer


if __name__ == "__main__":
    serve(_start)
