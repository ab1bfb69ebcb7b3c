"""Flattened models against the real engine running the user's own files."""

import hashlib
import struct
import unicodedata

import pytest

from support import DATA, needs_data, plain_opendss, reference, write_files
from varplan.core.cases.opendss import model_files as dss_files
from varplan.core.cases.opendss.reader import read_dss_case
from varplan.models.bounds import MAX_INCLUDE_DEPTH
from varplan.models.case import MASTER
from varplan.models.errors import InputError

FEEDER = """\
Clear
New Circuit.demo basekv=12.47 bus1=Source
New Line.L1 bus1=Source bus2=Mid length=2
New Transformer.T1 buses=[Mid, Reg] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.R1 transformer=T1 winding=2 vreg=124 band=1 ptratio=60
New Line.L2 Reg End.1.2.3 length=3
New Load.A bus1=End kv=12.47 kw=3000 pf=0.9
New EnergyMeter.M Line.L1 1
Set voltagebases=[12.47]
CalcV
"""


def losses_kw(dss):
    dss("Set mode=snap\nSet maxiterations=1000 maxcontroliter=200 tolerance=1e-8\nSolve")
    assert dss.Solution.Converged()
    return dss.Circuit.Losses()[0] / 1e3


def value(dss, name):
    dss.Text.Command(f"? {name}")
    return dss.Text.Result()


class Model:
    """A user's folder, which holds feeder.dss from the start."""

    def __init__(self, root):
        self.root = root
        self.folder = root / "My Feeder"
        self.write("feeder.dss", FEEDER)

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def read(self, script):
        self.case = read_dss_case(self.write("run.dss", script))
        return self.case

    def load(self, script):
        """The engine after the flattened copy, which must have written nothing."""
        return self.load_case(self.read(script))

    def load_case(self, case):
        assert len(case.origins) == case.files[MASTER].count(b"\n")
        master = write_files(case.files, self.root / "flat")
        plain_opendss().Basic.DataPath(str(self.root / "cwd"))
        before = set(self.root.rglob("*"))
        dss = plain_opendss(master)
        assert set(self.root.rglob("*")) == before
        return dss

    def problems(self, script):
        with pytest.raises(InputError) as caught:
            self.read(script)
        return caught.value.problems


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    yield Model(tmp_path)
    plain_opendss().Basic.DataPath(str(tmp_path.parent))


@pytest.mark.parametrize(
    "script",
    [
        "Solve\nSet controlmode=off loadmult=0.3",
        "Set loadmult=0.2\nso\nSet loadmult=1 controlmode=off",
        "Solve loadmult=0.5 tol=1e-6",
        "Load.A.kw=100 pf=0.8\nA.kw=200\nkw=300\nm kvar=50",
        "/* old\nLoad.A.kw=1\n*/ Load.A.kw=2\n// Load.A.kw=3\nLoad.A.kw=4 ! kw=5",
        "var @size=(2 300 *) @who=Load\nEdit @who.A kw=@size",
        "? Load.A.kw\n~ kw=77",
        "Edit Load.A pf=0.8\nSummary\n~ kw=77",
        "BatchEdit Load..* kw=10\nOpen Line.L2 1 1",
        "Load.A.kw=1\nCompile feeder.dss\nLoad.A.pf=0.7",
        "Set DefaultBaseFrequency=50\nCompile feeder.dss",
        "Set mode=yearly\nLoad.A.kw=10",
        "Solve mode=daily number=1\nLoad.A.kw=10\nSet mode=snap\nTransformer.T1.taps=[1 1]",
    ],
)
def test_leaves_the_engine_as_the_original_does(model, script):
    flattened = losses_kw(model.load(f"Compile feeder.dss\n{script}"))
    assert flattened == pytest.approx(losses_kw(plain_opendss(model.folder / "run.dss")), rel=1e-7)


def test_origins_digests_and_bus_names(model):
    case = model.read("! mine\nRedirect feeder.dss\n\nNew Load.B 3 low_case\nNew Line.X bu=End Far")
    lines = case.files[MASTER].decode().splitlines()
    origin = dict(zip(lines, case.origins, strict=True))
    assert origin["CalcV"] == (str(model.folder / "feeder.dss"), 10)
    assert origin["New Load.B 3 low_case"] == (str(model.folder / "run.dss"), 4)
    assert case.name == "run"
    assert case.digests.keys() == {"run.dss", "feeder.dss"}
    assert case.digests["feeder.dss"] == hashlib.sha256(FEEDER.encode()).hexdigest()
    assert case.bus_names == {bus.lower(): bus for bus in ("Source", "Mid", "Reg", "End", "Far")}
    assert case.warnings == ()


def test_nothing_is_written_launched_or_simulated(model):
    dss = model.load("""Compile feeder.dss
        New Generator.G bus1=End kv=12.47 kw=1 debug=yes
        ~ dutystart=0 true
        RegControl.R1.debugtrace=y vreg=123
        BatchEdit RegControl..* de=7 deb=T
        New PVSystem.P bus1=End kv=12.47 debugtrace=yes
        New Storage.S bus1=End kv=12.47 debugtrace=yes
        New Loadshape.S npts=2 mult=[1 2] action=dblsave [3 4]
        New Tshape.S npts=2 temp=[1 2] act=s
        Select EnergyMeter.M
        more action=zonedump
        Set trace=yes demand=true log=yes rec=yes querylog=yes overload=yes
        Set casename=x loadm=powerflow
        Set datapath=C:\\Results editor=notepad.exe parallel=yes
        Solve
        sh voltages
        ex powers
        sa circuit
        du Line.L1
        Plot circuit
        ~ max=2000
        dos echo
        fileedit @lastexportfile
        vis currents Line.L1
        Distribute kw=10
        AlignFile feeder.dss
        Rephase startline=Line.L1 phasedes=1
        Estimate
        _ShowControlQueue
        Clone 2
        Solve mode=faultstudy
        Solve mode=autoadd
        Set mode=y number=8760
        Solve
        CloseDI
    """)
    assert (dss.Solution.Mode(), dss.Solution.DblHour()) == (0, 0)
    assert value(dss, "RegControl.R1.vreg") == "123"
    assert value(dss, "Loadshape.S.qmult").split() == ["[", "3", "4]"]
    (warning,) = model.case.warnings
    for word in ("Show", "Export", "Save", "DOScmd", "debugtrace=yes", "Solve in yearly mode"):
        assert warning.count(word) == 1


def test_edits_during_a_simulation_are_left_out(model):
    model.write("xy.csv", "End,3,4")
    dss = model.load(
        "Compile feeder.dss\nSet mode=duty\nLoad.A.kw=10\nSolve\nLoad.A.kw=20\n"
        "New Loadshape.late npts=1 csvfile=absent.csv\nSolve\nBuscoords xy.csv"
    )
    assert value(dss, "Load.A.kw") == "10"
    dss.Circuit.SetActiveBus("end")
    assert dss.Bus.X() == 3
    assert "line 4 starts a simulation" in model.case.warnings[1]
    assert "2 in all" in model.case.warnings[1]


def test_a_closing_clear_keeps_the_last_circuit(model):
    assert value(model.load("Compile feeder.dss\nLoad.A.kw=10\nClear"), "Load.A.kw") == "10"


@pytest.mark.parametrize(
    ("before", "kw"),
    [
        ("Redirect sub/empty.dss", "1"),
        ("Compile sub/empty.dss", "2"),
        ("Redirect nested.dss", "1"),
        ("cd sub", "2"),
        ('cd "C:\\Old\\My Feeder\\Sub"', "2"),
        ("cd sub\nSet datapath=(C:\\Old\\my feeder\\)", "1"),
        ("Set datapath=C:\\Nowhere", "1"),
    ],
)
def test_the_folder_of_later_includes(model, before, kw):
    model.write("edit.dss", "Load.A.kw=1")
    model.write("sub/edit.dss", "Load.A.kw=2")
    model.write("sub/empty.dss", "")
    model.write("nested.dss", "Compile sub/empty.dss")
    dss = model.load(f"Redirect feeder.dss\n{before}\nRedirect edit.dss")
    assert value(dss, "Load.A.kw") == kw


@pytest.mark.parametrize(
    ("include", "relocated"),
    [
        ('Redirect "DONNÉES\\my LOADS.DSS"', False),
        ("red (.\\données\\..\\données/My Loads)", False),
        ("Redirect données\\My Loads.dss ! no quotes", False),
        ("var @file=[Données/My Loads.dss]\nc @file", False),
        ("Redirect 'D:\\Work\\2009\\Données\\My Loads.dss'", True),
    ],
)
def test_includes_are_found_as_on_windows(model, include, relocated):
    model.write(unicodedata.normalize("NFD", "Données/My Loads.dss"), "Load.A.kw=5")
    assert value(model.load(f"Redirect feeder.dss\n{include}"), "Load.A.kw") == "5"
    assert bool(model.case.warnings) == relocated


@pytest.mark.parametrize(
    "shape",
    [
        "mult=(file=Shapes\\EXCEL.csv)",
        "mult=[File = 'shapes/two columns.txt', col=2, header=yes]",
        'mult="sng=shapes/a.sng"',
        "pmult={d=shapes/a.dbl}",
        "c=shapes/excel.csv",
        "stddev=1 shapes/excel.csv",
        "sngfile=(shapes\\A.SNG)",
        "\n~ dbl=shapes/a.dbl",
        "\nLoadshape.S.csvfile=shapes/excel.csv",
        "\nvar @f=(file=shapes/excel.csv)\nEdit Loadshape.S mult=@f",
        "interval=1 pqcsvfile=shapes/pq.csv",
    ],
)
def test_data_files_travel_with_the_case(model, shape):
    model.write("shapes/excel.csv", "1\r\n2\r\n3\r\n".encode("utf-8-sig"))
    model.write("shapes/two columns.txt", "h\tp\n7\t1\n8\t2\n9\t3\n".encode("utf-16"))
    model.write("shapes/pq.csv", "1,0\n2,0\n3,0\n")
    model.write("shapes/a.sng", struct.pack("<3f", 1, 2, 3))
    model.write("shapes/a.dbl", struct.pack("<3d", 1, 2, 3))
    dss = model.load(f"Redirect feeder.dss\nNew Loadshape.S npts=3 {shape}")
    assert value(dss, "Loadshape.S.mult") == "[ 1 2 3]"
    assert len(model.case.files) == 2


def test_arrays_of_any_class_and_files_of_the_same_name(model):
    model.write("a/master.dss", "100\n200\n")
    model.write("b/master.dss", "12.47\n0.48\n")
    model.write("keep.txt", "Mid\n")
    (model.root / "cwd" / "data1_master.dss").write_text("7\n7\n", encoding="utf-8")
    dss = model.load(
        "Redirect feeder.dss\nNew XYcurve.X npts=2 xarray=(file=a/master.dss)\n"
        "New Capacitor.C bus1=End numsteps=2 kvar=[file=b/master.dss]\nSet keeplist=(file=keep.txt)"
    )
    assert "200" in value(dss, "XYcurve.X.xarray")
    assert "12.47" in value(dss, "Capacitor.C.kvar")


def test_decimal_commas_in_a_shape_are_pointed_out(model):
    model.write("shape.csv", "0,5\n1\n0,85\n")
    case = model.read("Redirect feeder.dss\nNew Loadshape.S npts=3 mult=(file=shape.csv)")
    assert "decimal commas" in case.warnings[0]


def test_bad_coordinates_are_only_warnings(model):
    model.write("xy.csv", "Bus,X,Y\nSource 1 2\nMid,#N/A,#N/A\nEnd;3,5;4\n")
    dss = model.load("Redirect feeder.dss\nBuscoords gone.csv\nbusc XY.CSV")
    dss.Circuit.SetActiveBus("end")
    assert (dss.Bus.X(), dss.Bus.Y()) == (3.5, 4)
    missing, unreadable = model.case.warnings
    assert "run.dss, line 2" in missing and "gone.csv" in missing
    assert "xy.csv, line 3" in unreadable


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_one_banks_file_serves_the_copy_and_the_original(model, encoding):
    script = FEEDER.replace("End", "ÉŠglise").replace("Load.A", "Load.Château")
    original = model.write("accents.dss", script.replace("\n", "\r\n").encode(encoding))
    case = read_dss_case(original)
    assert case.encoding == ("cp1252" if encoding == "cp1252" else "utf-8")
    flattened = write_files(case.files, model.root / "flat")
    api = plain_opendss().Basic._api_util
    codec, api.codec = api.codec, case.encoding
    try:
        bus = case.bus_names[plain_opendss(flattened).Circuit.AllBusNames()[-1]]
    finally:
        api.codec = codec
    assert bus == "ÉŠglise"
    banks = model.write("banks.dss", f"New Capacitor.C bus1={bus} kvar=900".encode(case.encoding))
    with_bank = losses_kw(plain_opendss(flattened, banks))
    assert with_bank == losses_kw(plain_opendss(original, banks))
    assert with_bank < 0.95 * losses_kw(plain_opendss(original))


def test_mixed_encodings_and_letter_cases_name_one_bus(model):
    model.write("lines.dss", "New Line.L3 End Église".encode("cp1252"))
    model.write("loads.dss", "New Load.B bus1=église kv=12.47".encode("utf-16"))
    model.write("xy.csv", "église,5,6".encode("cp1252"))
    dss = model.load(
        "Redirect feeder.dss\nRedirect lines.dss\nRedirect loads.dss\nCalcV\nBuscoords xy.csv"
    )
    assert dss.Circuit.NumBuses() == 5
    dss.Circuit.SetActiveBus("Église")
    assert dss.Bus.X() == 5
    assert "save all the files as UTF-8" in model.case.warnings[0]


def test_accents_in_comments_do_not_decide_the_encoding(model):
    model.write("old.dss", "Load.A.kw=1 ! 40 °C".encode("cp1252"))
    case = model.read("Redirect feeder.dss\nRedirect old.dss")
    assert (case.encoding, case.warnings) == ("utf-8", ())


def test_a_stray_byte_in_utf8_leaves_the_bytes_of_names_alone(model):
    case = model.read(FEEDER.replace("End", "Voilà").encode() + b"! 40 \xb0C\n")
    assert case.files[MASTER].count("Voilà".encode()) == FEEDER.count("End")
    assert "--encoding" in case.warnings[0]


def test_all_problems_are_reported_together(model):
    (model.root / "cwd" / "lines.dss").write_text("! not the model's", encoding="utf-8")
    model.write("loop.dss", "\nRedirect RUN.dss")
    model.write("book.dss", bytes(range(256)) * 4)
    problems = model.problems(
        "Redirect feeder.dss\nRedirect lines.dss\nRedirect loop.dss\nRedirect book.dss\n"
        "New Loadshape.S npts=1 mult=(file=gone.csv)\nNew Generator.G daily=S userm=IndMach012a\n"
        "Slove\nSet maxitterations=9\nNew Storage.S DynaDLL=Dess1.DLL usermodel=none"
    )
    expected = [
        ("run.dss, line 2", "'lines.dss' is not found"),
        ("loop.dss, line 2", "run.dss -> loop.dss -> run.dss"),
        ("run.dss, line 4", "not plain text"),
        ("run.dss, line 5", "gone.csv"),
        ("run.dss, line 6", "IndMach012a"),
        ("run.dss, line 7", "Did you mean 'solve'?"),
        ("run.dss, line 8", "Did you mean 'maxiterations'?"),
        ("run.dss, line 9", "Dess1.DLL"),
    ]
    for problem, (where, what) in zip(problems, expected, strict=True):
        assert where in problem and what in problem


def test_a_file_without_a_circuit(model):
    assert "defines no circuit" in model.problems("New Line.L1 a b")[0]


def test_limits(model, monkeypatch):
    for depth in range(MAX_INCLUDE_DEPTH + 1):
        model.write(f"{depth}.dss", f"Redirect {depth + 1}.dss\n" * (1 + (depth > 24)))
    model.write(f"{MAX_INCLUDE_DEPTH + 1}.dss", "")
    assert "files deep" in model.problems("Redirect 0.dss")[0]
    monkeypatch.setattr("varplan.core.cases.opendss.flattener.MAX_REPEATED_INCLUDES", 100)
    assert "included again" in model.problems("Redirect 5.dss")[0]
    monkeypatch.setattr(dss_files, "MAX_MODEL_BYTES", 100)
    assert "passes the limit" in model.problems("Redirect feeder.dss")[0]


@needs_data
@pytest.mark.parametrize(
    ("folder", "script", "master"),
    [
        ("EPRITestCircuits/ckt5", "Run_ckt5.dss", "Master_ckt5.dss"),
        ("IEEETestCases/8500-Node", "Run_8500Node.dss", "Master.dss"),
        ("IEEETestCases/IEEE 30 Bus", "Run_IEEE30.DSS", "Master.dss"),
        ("IEEETestCases/13Bus", "IEEE13Nodeckt.dss", "IEEE13Nodeckt.dss"),
        ("EPRITestCircuits/epri_dpv/J1", "Master_withPV.dss", "Master_withPV.dss"),
    ],
)
def test_public_scripts_give_their_masters_losses(model, folder, script, master):
    dss = model.load_case(read_dss_case(DATA / "opendss" / folder / script))
    expected = reference()["base_loss_kw"]["cases"][f"opendss/{folder}/{master}"]
    assert losses_kw(dss) == pytest.approx(expected, abs=1e-3)


REFUSED = {
    "RunVplot_ckt5.dss": "'Master.dss' is not found",
    "Run_YearlySim.dss": "LoadShape1.DSS' is not found",
    "WindRamp.DSS": "'Windoutput.txt' is not found",
    "WindRampRevRegTest.DSS": "'Windoutput.txt' is not found",
    "Kersting4wireIndMotor.dss": "Windows DLL",
    "Kersting4wire_Lagging.dss": "Windows DLL",
    "Kersting4wire_Leading.dss": "Windows DLL",
}


@needs_data
def test_every_public_script_loads_or_names_the_cause(model):
    loaded = 0
    for path in sorted((DATA / "opendss").rglob("*.[dD][sS][sS]")):
        if path.name == "Substation.dss":  # defines J1's circuit, but needs its load shapes
            continue
        try:
            case = read_dss_case(path)
        except InputError as error:
            assert REFUSED.get(path.name, "defines no circuit") in str(error)
        else:
            assert model.load_case(case).Circuit.NumCktElements(), path
            loaded += 1
    assert loaded >= 30
