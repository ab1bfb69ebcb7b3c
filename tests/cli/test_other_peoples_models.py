"""Models that need the reader's help, from the command line to the figures."""

import json
import struct

import pytest

from command_line import FEEDER, result_of, varplan, varplan_process, write_master
from support import plain_opendss


def test_a_cyrillic_bus_is_named_with_the_encoding_option(tmp_path):
    master = write_master(tmp_path, FEEDER.replace("mill", "Завод"), encoding="cp1251")
    assert "--encoding" in varplan("inspect", master).stderr
    varplan(
        "evaluate", master, "--bank", "Завод:300", "--encoding", "cp1251", "--out", tmp_path / "r"
    )
    result = result_of(tmp_path / "r")
    assert result["banks"][0]["bus"] == "Завод"
    dss = plain_opendss(master, tmp_path / "r" / "banks.dss")
    dss("Set tolerance=1e-9\nSolve")
    assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(result["plan"]["loss_kw"], rel=1e-6)


def test_western_names_with_an_accent_in_the_temporary_folder(tmp_path):
    master = write_master(tmp_path, FEEDER.replace("mill", "Moulin_Île"), encoding="cp1252")
    scratch = tmp_path / "José"
    scratch.mkdir()
    env = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(scratch))
    varplan_process("evaluate", master, "--bank", "town:900", "--out", tmp_path / "r", env=env)
    result = result_of(tmp_path / "r")
    assert result["plan"]["loss_kw"] < result["base"]["loss_kw"]


def test_broken_monitors_are_left_out(tmp_path):
    whole = write_master(tmp_path, name="whole.dss")
    broken = FEEDER + "New Monitor.a _current element=Line.a\nNew Monitor.b Line.a 1 mode=2\n"
    done = varplan("inspect", write_master(tmp_path, broken), "--json")
    assert "Master.dss, line 11" in done.stderr + done.stdout
    expected = json.loads(varplan("inspect", whole, "--json").stdout)
    assert json.loads(done.stdout)["base"] == expected["base"]


def test_a_mapped_shape_gives_the_losses_of_its_values(tmp_path):
    (tmp_path / "day.sng").write_bytes(struct.pack("<4f", 0.25, 1, 0.75, 0.5))
    losses = []
    for values in ("mult=(0.25 1 0.75 0.5)", "MemoryMapping=yes mult=(sngfile=day.sng)"):
        master = write_master(tmp_path, FEEDER.replace("mult=(0.3 1 0.9 0.4)", values))
        done = varplan("inspect", master, "--horizon", "daily", "--json")
        losses.append(json.loads(done.stdout)["base"]["loss_kwh"])
    assert losses[1] == pytest.approx(losses[0], rel=1e-6)
