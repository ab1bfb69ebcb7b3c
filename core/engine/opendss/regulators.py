"""Read the regulators of a loaded circuit."""

from typing import Any

from varplan.core.engine.opendss.session import each, given_properties
from varplan.models.regulator import Regulator

_CONTROLS_OFF = "The model turns its controls off. Remove its 'Set controlmode=off'."


def find_regulators(dss: Any) -> tuple[Regulator, ...]:
    control, transformer = dss.RegControls, dss.Transformers
    transformers, found = set(transformer.AllNames()), []
    for _ in each(control):
        if control.Transformer() not in transformers:
            continue
        name, phase, given = (
            dss.CktElement.Name(),
            dss.Properties.Value("ptphase"),
            {*given_properties(dss)},
        )
        transformer.Name(control.Transformer())
        transformer.Wdg(control.TapWinding())
        found.append(
            Regulator(
                name=name,
                transformer=f"Transformer.{control.Transformer()}",
                winding=control.Winding(),
                tap_winding=control.TapWinding(),
                vreg=control.ForwardVreg(),
                band=control.ForwardBand(),
                pt_ratio=control.PTRatio(),
                ct_primary_a=control.CTPrimary(),
                r=control.ForwardR(),
                x=control.ForwardX(),
                remote_bus=control.MonitoredBus(),
                pt_phase=int(phase) if phase.isdigit() else 0,
                min_tap=transformer.MinTap(),
                max_tap=transformer.MaxTap(),
                tap_count=transformer.NumTaps(),
                on_defaults=not given & {"vreg", "like"},
                locks=(_CONTROLS_OFF,) * (dss.Solution.ControlMode() == -1),
            )
        )
    return tuple(found)
