"""Read the regulators of a loaded circuit, as the engine's RegControl.pas applies them."""

from collections.abc import Iterator
from typing import Any

from varplan.core.engine.opendss.properties import Lock, PropertyAccount, numbers
from varplan.core.engine.opendss.session import each, given_properties
from varplan.models.regulator import REVERSE_WORDS, Regulator, Setting

REGCONTROL = PropertyAccount(
    modelled="transformer winding tapwinding vreg band ptratio ctprim r x ldc_z bus remoteptratio"
    " ptphase vlimit delay tapdelay inversetime reversible cogen revneutral revvreg revband revr"
    " revx rev_z revthreshold revdelay enabled",
    # `tapnum` is only where the tap starts, and `like` has been copied by now.
    harmless="tapnum reset debugtrace eventlog basefreq like",
    locking={
        "maxtapchange": Lock(
            "Its tap is fixed, by MaxTapChange={}.", unless=tuple(map(str, range(1, 10_000)))
        )
    },
)
TRANSFORMER = PropertyAccount(
    modelled="phases windings wdg bus buses conn conns leadlag kv kvs tap taps maxtap mintap"
    " numtaps enabled",
    # Impedances and ratings reach varplan through the engine's admittances and NormAmps.
    harmless="kva kvas %r %rs rneut xneut xhl xht xlt x12 x13 x23 xscarray %loadloss %noloadloss"
    " %imag ppm_antifloat xrconst core rdcohms basefreq normhkva emerghkva normamps emergamps"
    " seasons ratings thermal n m flrise hsrise faultrate pctperm repair sub subname bank"
    " wdgcurrents xfmrcode like",
    locking={},
)
_REVERSE = {
    "revvreg": ("Reverse set point", "V"),
    "revband": ("Reverse band", "V"),
    "revr": ("Reverse R", "V"),
    "revx": ("Reverse X", "V"),
    "rev_z": ("Reverse Z", "V"),
}


def find_regulators(dss: Any, kind: str = "Transformer") -> tuple[Regulator, ...]:
    """Those on a Transformer, or on an AutoTrans."""
    transformers = set(dss.Transformers.AllNames())
    return tuple(
        _regulator(dss, f"{kind}.{dss.RegControls.Transformer()}")
        for _ in each(dss.RegControls)
        if (dss.RegControls.Transformer() in transformers) == (kind == "Transformer")
    )


def _regulator(dss: Any, transformer: str) -> Regulator:
    control, element = dss.RegControls, dss.CktElement
    name, given = element.Name(), {*given_properties(dss)}
    text = {key: dss.Properties.Value(key) for key in REGCONTROL.names}
    remote, remote_nodes = text["bus"], element.NodeRef().tolist()
    winding, tap_winding = control.Winding(), int(text["tapwinding"])
    locks = [*REGCONTROL.locks(dss)]
    phase: Any = int(text["ptphase"]) if text["ptphase"].isdigit() else text["ptphase"].lower()
    z = 0.0 if remote else float(text["ldc_z"])
    r, x = (0.0, 0.0) if remote or z else (control.ForwardR(), control.ForwardX())

    dss.Circuit.SetActiveElement(transformer)
    pairs, delta = _winding_nodes(dss, winding)
    least, most, count = _tap_range(dss, transformer, tap_winding)
    if count <= 0 or most <= least:
        locks.append("Its transformer has no tap range: see NumTaps, MinTap and MaxTap.")
    if dss.Solution.ControlMode() == -1:
        locks.append("The model turns its controls off. Remove its 'Set controlmode=off'.")
    moves = control.MaxTapChange() > 0 and count > 0 and most > least
    if transformer.startswith("AutoTrans."):
        locks.append("It is on an AutoTrans, whose taps varplan does not follow.")
    else:
        locks += TRANSFORMER.locks(dss)
    if remote:
        pairs = [(remote_nodes[0], remote_nodes[1] if delta else 0)]
        if phase not in (1, "max", "min"):
            locks.append("With Bus, the engine reads no voltage unless PTPhase is 1.")
        phase = 1
    reverse = _reverse_mode(text)
    return Regulator(
        name=name,
        transformer=transformer,
        winding=winding,
        tap_winding=tap_winding,
        vreg=control.ForwardVreg(),
        band=control.ForwardBand(),
        pt_ratio=float(text["remoteptratio"]) if remote else control.PTRatio(),
        ct_primary_a=control.CTPrimary(),
        r=r,
        x=x,
        z=z,
        remote_bus=remote,
        pt_nodes=tuple(pairs),
        pt_phase=phase if len(pairs) > 1 else 1,
        limit_v=max(control.VoltageLimit(), 0),
        reverse=reverse,
        reverse_vreg=float(text["revvreg"]),
        reverse_band=float(text["revband"]),
        min_tap=least,
        max_tap=most,
        tap_count=count,
        moves=moves,
        on_defaults=not given & {"vreg", "like"},
        others=tuple(_others(text, reverse)),
        locks=tuple(locks),
        delay_s=float(text["delay"]),
        stated=frozenset(REGCONTROL.names if "like" in given else given),
    )


def _winding_nodes(dss: Any, winding: int) -> tuple[list[tuple[int, int]], bool]:
    """By phase, the two ends of a winding of the active transformer, and whether it is delta."""
    phases, width = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    nodes = dss.CktElement.NodeRef().tolist()[(winding - 1) * width :]
    delta = ["delta" in conn for conn in dss.Properties.Value("conns").lower().split(",")]
    if not delta[winding - 1]:
        return [(node, nodes[phases]) for node in nodes[:phases]], False
    if phases < 3:
        return [(nodes[n], nodes[n + 1]) for n in range(phases)], True
    # Beside a wye winding, a delta's phases are joined in the order that gives its phase shift.
    kv, turn = numbers(dss.Properties.Value("kvs")), 1
    if delta[0] != delta[1]:
        leads = dss.Properties.Value("leadlag").lower() in ("lead", "euro")
        turn = 1 if delta[kv[0] < kv[1]] == leads else -1
    return [(nodes[n], nodes[(n + turn) % phases]) for n in range(phases)], True


def _tap_range(dss: Any, transformer: str, winding: int) -> tuple[float, float, int]:
    """Of the active transformer: the lowest ratio, the highest, and the steps between them."""
    if transformer.startswith("AutoTrans."):
        dss.Properties.Value("wdg", str(winding))
    else:
        dss.Transformers.Name(transformer.partition(".")[2])
        dss.Transformers.Wdg(winding)
    least, most, count = (dss.Properties.Value(key) for key in ("mintap", "maxtap", "numtaps"))
    return float(least), float(most), int(count)


def _reverse_mode(text: dict[str, str]) -> Any:
    modes = [mode for mode in ("cogen", "reversible") if text[mode] == "Yes"]
    if text["bus"] or not modes:
        return ""
    return "neutral" if text["revneutral"] == "Yes" else modes[0]


def _others(text: dict[str, str], reverse: str) -> Iterator[Setting]:
    remote = text["bus"]
    if remote:
        yield Setting("Senses at bus", remote)
    elif float(text["ldc_z"]):
        yield Setting("Line-drop compensation Z", text["ldc_z"], "V")
    if text["ptphase"] != "1" and not remote:
        words = {"max": "the highest", "min": "the lowest"}
        yield Setting("Sensing phase", words.get(text["ptphase"].lower(), text["ptphase"]))
    if float(text["vlimit"]) > 0:
        yield Setting("Voltage limit", text["vlimit"], "V")
        if remote and text["ptratio"] != text["remoteptratio"]:
            yield Setting("PT ratio for the limit", text["ptratio"], ": 1")
    for key, name, usual, unit in (
        ("delay", "Time delay", "15", "s"),
        ("inversetime", "Inverse time", "No", ""),
        ("tapdelay", "Delay between taps", "2", "s"),
        ("maxtapchange", "Most taps at once", "16", ""),
    ):
        if text[key] != usual:
            yield Setting(name, text[key].lower(), unit)
    if reverse:
        yield Setting("In reverse flow", REVERSE_WORDS[reverse])
        yield Setting("Reverse threshold", text["revthreshold"], "kW")
        yield Setting("Reverse delay", text["revdelay"], "s")
    if reverse in ("reversible", "cogen"):
        for key, (name, unit) in _REVERSE.items():
            if float(text[key]):
                yield Setting(name, text[key], unit)
