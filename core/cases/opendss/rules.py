"""Which commands and options belong to a model, and which only to a session with it."""

from varplan.core.cases.opendss.syntax import Parameter
from varplan.core.cases.opendss.words import Words


def _set(names: str) -> frozenset[str]:
    return frozenset(names.split())


# Each actor is an engine of its own, so a new one starts as empty as a cleared one.
CLEARS = _set("clear clearall newactor")
CONTINUATIONS = _set("more m ~")
# "=" stands for a statement without a command: Class.name.property=value.
EDITS = CONTINUATIONS | _set("new edit batchedit =")
SELECTS = _set("select enable disable open close")
SOLVE_STEPS = _set("""
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
    finishtimestep cleanup updatestorage
""")
# Passed on unchanged. A command that is named nowhere in this module is skipped.
KEPT = (
    SELECTS
    | SOLVE_STEPS
    | _set("""
        reset calcvoltagebases setkvbase buildy init allocateloads makebuslist makeposseq reduce
        interpolate rotate reconductor setloadandgenkv setbusxy obfuscate reprocessbuses remove
        capacity
    """)
)

SNAPSHOT_MODES = _set("snap direct")
TIME_MODES = _set("daily yearly dutycycle time peakday dynamic harmonict")
# Left out while the script is in another mode than a snapshot, along with that mode.
SIMULATION_OPTIONS = _set("hour sec time stepsize h number random harmonics")
HARMONIC_MODES = _set("harmonic harmonict")
# What one Solve steps through after `Set mode`, in the modes that can be run again on loading.
DEFAULT_STEPS = {"daily": 24, "yearly": 8760, "peakday": 24, "time": 1, "dutycycle": 100}
SKIPPED_OPTIONS = _set("""
    editor datapath tracecontrol demandinterval diverbose casename log recorder overloadreport
    voltexceptionreport showexport querylog registryupdate dssvisualizationtool showreports
    autobuslist numcpus numcores numactors activeactor cpu actorprogress parallel
    concatenatereports numanodes
""")

_DISPLAY_OPTIONS = _set("nodewidth daisysize processtime totaltime steptime")
_PLOT_OPTIONS = Words("""
    type quantity max dots labels object showloops r3 r2 c1 c2 c3 channels bases subs thickness
    buslist min 3phlinestyle 1phlinestyle phases profilescale
""")
_SPELLINGS = _set("""
    DOScmd FileEdit CloseDI AlignFile LatLongCoords CD UpdateStorage GIScoords
    WindGen Generic5 FMonitor pyControl
""")
_TITLES = {name.lower(): name for name in _SPELLINGS} | {"?": "queries (?)"}


def is_display_option(option: str) -> bool:
    """Settings of plots and timers, which are dropped without a word as nothing uses them."""
    return "mark" in option or option in _DISPLAY_OPTIONS


def is_plot_option(parameter: Parameter) -> bool:
    return bool(_PLOT_OPTIONS.meaning(parameter.name))


def title(name: str) -> str:
    """A command or a class, as OpenDSS's manual spells it."""
    return _TITLES.get(name, name.capitalize())
