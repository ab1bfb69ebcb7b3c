"""Walk the load down and up, to find where controls hunt between a horizon's steps.

A bank hunts only near a load at which it switches. So the walk takes long strides, and where a
bank has switched within one it goes back and halves it, down to the scales that were asked for.
"""

from collections.abc import Sequence

from varplan.core.engine.opendss.devices import Devices
from varplan.core.engine.opendss.extraction import REMEMBERING
from varplan.core.engine.opendss.load_scaler import LoadScaler
from varplan.core.engine.opendss.session import Session
from varplan.core.engine.requests import SweepLoad

_LONGEST_STRIDE = 8
_UNWATCHED_ITERATIONS = 10


def sweep(session: Session, request: SweepLoad) -> list[tuple[float, tuple[str, ...]]]:
    """The scales at which controls hunt, each with the devices that keep moving."""
    dss, scales = session.dss, request.scales
    devices, scaler = Devices(session), LoadScaler(session)
    session.enable(devices.protective, False)  # a fuse that blew would hide all behind it
    session.set_precision(request.precision)
    allowed = dss.Solution.MaxControlIterations()
    dss.Solution.MaxControlIterations(_UNWATCHED_ITERATIONS)
    watched = request.watched or [bank.name.partition(".")[2] for bank in devices.bank_states()]
    # A long stride saves nothing where taps must follow it, one control iteration at a time.
    longest = 1 if devices.tapped or session.enabled(REMEMBERING) else _LONGEST_STRIDE
    found: list[tuple[float, tuple[str, ...]]] = []

    def settles(scale: float) -> bool:
        scaler.scale(scale, scale if request.scale_generation else 1)
        outcome = session.solve()
        if outcome == "hunting" and (hunters := devices.hunters(allowed)) is not None:
            found.append((scale, hunters))
            return False
        if outcome == "diverged" or not session.converged():
            dss.YMatrix.SolutionInitialized(False)  # the feeder cannot carry this load
            return False
        return True

    for hour in request.hours:
        if hour is not None:
            session.set_clock(hour)
        here, switched_by, steady = 0, None, settles(scales[0])
        while here < len(scales) - 1:
            if request.until and {name for _, names in found for name in names} >= {*request.until}:
                return found
            if not steady:
                there = here + 1
            elif switched_by is None:
                there = _stride_end(scales, here, longest)
            else:
                there = (here + switched_by + 1) // 2
            state, before = devices.state(), [devices.steps(name) for name in watched]
            steady = settles(scales[there])
            if steady and there > here + 1 and before != [devices.steps(name) for name in watched]:
                devices.restore(state)
                switched_by = there
            else:
                here = there
                switched_by = switched_by if switched_by and switched_by > here else None
    return found


def _stride_end(scales: Sequence[float], start: int, longest: int) -> int:
    """No further than where the walk turns round."""
    end, rising = start + 1, scales[start + 1] > scales[start]
    while end < min(start + longest, len(scales) - 1) and (scales[end + 1] > scales[end]) == rising:
        end += 1
    return end
