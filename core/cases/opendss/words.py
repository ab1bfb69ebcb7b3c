"""The engine's names for commands, options and properties, in the engine's own order.

The order decides what an abbreviation means, and which property a value without a name sets.
"""


class Words:
    """Names that may be cut short: a whole name wins, then the first one that begins so."""

    def __init__(self, names: str) -> None:
        self.names = tuple(names.split())
        self._meanings = {
            name[:length]: name for name in reversed(self.names) for length in range(1, len(name))
        } | {name: name for name in self.names}
        self._successors = dict(zip((None, *self.names), self.names, strict=False))

    def meaning(self, word: str) -> str:
        """The full name, or an empty string."""
        return self._meanings.get(word.lower(), "")

    def after(self, name: str | None) -> str:
        """What a bare value sets when it follows `name`, or comes first."""
        return self._successors.get(name, "")


COMMANDS = Words("""
    new edit more m ~ select save show solve enable disable plot reset compile set dump open close
    // redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy get
    init export fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses
    phaselosses cktlosses allocateloads formedit totals capacity classes userclasses zsc zsc10
    zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist makeposseq reduce
    interpolate alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves cd
    visualize closedi doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols
    _docontrolactions _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids
    setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage obfuscate latlongcoords
    batchedit pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep
    nodelist connect disconnect remove calcincmatrix calcincmatrix_o refine_buslevels
    calclaplacian exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers
    giscoords clearall comhelp newactor wait solveall abort clone
""")

OPTIONS = Words("""
    type element hour sec year frequency stepsize mode random number time class object circuit
    editor tolerance maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu
    emergvmaxpu %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates zonelock
    ueweight lossweight ueregs lossregs voltagebases algorithm trapezoidal autobuslist controlmode
    tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal
    pricecurve terminal basefrequency harmonics maxcontroliter bus datapath keeplist reduceoption
    demandinterval %normal diverbose casename markercode nodewidth log recorder overloadreport
    voltexceptionreport cfactors showexport numallociterations defaultbasefrequency markswitches
    switchmarkercode daisysize marktransformers transmarkercode transmarkersize loadshapeclass
    earthmodel querylog markcapacitors markregulators markpvsystems markstorage capmarkercode
    regmarkercode pvmarkercode storemarkercode capmarkersize regmarkersize pvmarkersize
    storemarkersize neglectloady markfuses fusemarkercode fusemarkersize markreclosers
    reclosermarkercode reclosermarkersize registryupdate markrelays relaymarkercode
    relaymarkersize processtime totaltime steptime sampleenergymeters miniterations
    dssvisualizationtool keepload zmag seasonrating seasonsignal linetypes eventlogdefault
    longlinecorrection showreports numcpus numcores numactors activeactor cpu actorprogress
    parallel concatenatereports numanodes
""")

_MODES = Words("""
    snap daily yearly m1 ld1 peakday dutycycle direct mf faultstudy m2 m3 ld2 autoadd dynamic
    harmonic time harmonict snapshot dynamics harmonics
""")
_MODE_ALIASES = {
    "y": "yearly",
    "h": "harmonic",
    "t": "time",
    "f": "faultstudy",
    "snapshot": "snap",
    "dynamics": "dynamic",
    "harmonics": "harmonic",
}


def solution_mode(word: str) -> str:
    """The mode that `Set mode=word` selects. The engine takes any unknown word for a snapshot."""
    mode = _MODES.meaning(word) if len(word) > 1 else word.lower()
    mode = _MODE_ALIASES.get(mode, mode)
    return mode if mode in _MODES.names else "snap"


# Classes that can read a file, write one or load a library, up to the last property that does.
GUARDED_PROPERTIES = {
    "loadshape": Words("""
        npts interval mult hour mean stddev csvfile sngfile dblfile action qmult useactual pmax
        qmax sinterval minterval pbase qbase pmult pqcsvfile memorymapping
    """),
    "tshape": Words("""
        npts interval temp hour mean stddev csvfile sngfile dblfile sinterval minterval action
    """),
    "priceshape": Words("""
        npts interval price hour mean stddev csvfile sngfile dblfile sinterval minterval action
    """),
    "xycurve": Words("npts points yarray xarray csvfile sngfile dblfile"),
    "growthshape": Words("npts year mult csvfile sngfile dblfile"),
    "spectrum": Words("numharm harmonic %mag angle csvfile"),
    "regcontrol": Words("""
        transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband revr
        revx tapdelay debugtrace
    """),
    "capcontrol": Words("""
        element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride
        vmax vmin delayoff deadtime ctphase ptphase vbus eventlog usermodel
    """),
    "generator": Words("""
        phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn
        status class vpu maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d usermodel
        userdata shaftmodel shaftdata dutystart debugtrace
    """),
    "storage": Words("""
        phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax
        kvarmaxabs wattpriority pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated
        kwhstored %stored %reserve state %discharge %charge %effcharge %effdischarge %idlingkw
        %idlingkvar %r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty dispmode
        dischargetrigger chargetrigger timechargetrig class dynadll dynadata usermodel userdata
        debugtrace
    """),
    "pvsystem": Words("""
        phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve
        p-tcurve %r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily
        tduty class usermodel userdata debugtrace
    """),
    "indmach012": Words("""
        phases bus1 kv kw pf conn kva h d purs puxs purr puxr puxm slip maxslip slipoption yearly
        daily duty debugtrace
    """),
    "energymeter": Words("element terminal action"),
}

PROTECTIVE_PROPERTIES = {
    "fuse": Words("""
        monitoredobj monitoredterm switchedobj switchedterm fusecurve ratedcurrent delay action
        normal state basefreq enabled like
    """),
    "recloser": Words("""
        monitoredobj monitoredterm switchedobj switchedterm numfast phasefast phasedelayed
        groundfast grounddelayed phasetrip groundtrip phaseinst groundinst reset shots
        recloseintervals delay action tdphfast tdgrfast tdphdelayed tdgrdelayed normal state
        basefreq enabled like
    """),
    "relay": Words("""
        monitoredobj monitoredterm switchedobj switchedterm type phasecurve groundcurve phasetrip
        groundtrip tdphase tdground phaseinst groundinst reset shots recloseintervals delay
        overvoltcurve undervoltcurve kvbase 47%pickup 46baseamps 46%pickup 46isqt variable overtrip
        undertrip breakertime action z1mag z1ang z0mag z0ang mphase mground eventlog debugtrace
        distreverse normal state
    """),
    "swtcontrol": Words("switchedobj switchedterm action lock delay normal state reset"),
}

# Definitions that the translation from other versions has to know.
DEFINITION_PROPERTIES = {
    "tcc_curve": Words("npts c_array t_array"),
    "linegeometry": Words("nconds nphases cond wire x h units"),
    "wiredata": Words("rdc"),
    "cndata": Words("k"),
    "tsdata": Words("diashield"),
}

# The other classes that connect to buses, as far as their buses.
BUS_PROPERTIES = {
    "line": Words("bus1 bus2"),
    "vsource": Words("""
        bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0
        scantype sequence bus2
    """),
    "isource": Words("bus1 amps angle frequency phases scantype sequence yearly daily duty bus2"),
    "vccs": Words("bus1"),
    "load": Words("phases bus1"),
    "transformer": Words("phases windings wdg bus conn kv kva tap %r rneut xneut buses"),
    "capacitor": Words("bus1 bus2"),
    "reactor": Words("bus1 bus2"),
    "fault": Words("bus1 bus2"),
    "upfc": Words("bus1 bus2"),
    "autotrans": Words("phases windings wdg bus conn kv kva tap %r rdcohms core buses"),
    "gicline": Words("bus1 bus2"),
    "gictransformer": Words("bush busnh busx busnx"),
    "vsconverter": Words("phases bus1"),
}
