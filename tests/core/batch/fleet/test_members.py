from pathlib import Path

import pytest

from command_line import write_master
from varplan.core.batch.fleet.folder import FleetFolder, Request
from varplan.core.batch.fleet.members import list_members
from varplan.models.errors import InputError


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("north", "south"):
        write_master(Path("feeders", name))


def write(path, text):
    Path(path).write_text(text, encoding="utf-8")
    return path


def folders(*cases):
    folder = FleetFolder(Path("out"), list_members(cases, {}))
    folder.start(Request(directory=".", cases=cases, settings={}, study=None, budget=None))
    return folder.names


@pytest.mark.parametrize("pattern", ["feeders/*/Master.dss", r"feeders\*\master.DSS", "**/*.dss"])
def test_patterns_are_expanded_and_a_feeder_counts_once(pattern):
    write_master(Path("old", "model"), name="master.dss")
    write("old/manifest.json", "{}"), write("old/study.toml", "")
    members = list_members([pattern, "./feeders/south/Master.dss"], {})
    assert [Path(member.case).parent.name for member in members] == ["north", "south"]


def test_brackets_in_a_real_name_are_not_a_pattern():
    master = write_master(Path("east [2024]"))
    assert [member.case for member in list_members([str(master)], {})] == [str(master)]


def test_a_pattern_that_matches_nothing_is_refused():
    with pytest.raises(InputError, match="matches no file"):
        list_members(["demo", "fedders/*.dss"], {})


def test_a_row_overrides_the_flags_which_override_the_shared_study():
    write("feeders/buses.txt", "mill\n")
    table = write(
        "feeders/all.csv",
        "case,Energy price,genetic_population,candidates,profile\n"
        "north/Master.dss,0.2,8,buses.txt,load.csv\nsouth/Master.dss,,,,\n",
    )
    shared = write("shared.toml", "energy_price = 0.5\nmax_banks = 2\n")
    flags = {"energy_price": "0.1", "genetic": {"elitism": "1"}}
    north, south = (member.study for member in list_members([table], flags, shared))
    assert (north.energy_price, north.genetic.population, north.genetic.elitism) == (0.2, 8, 1)
    assert (north.candidates, north.profile) == (("mill",), Path("feeders/load.csv"))
    assert (south.energy_price, south.genetic.population, south.max_banks) == (0.1, 30, 2)
    assert Path(south.case) == Path("feeders/south/Master.dss")


def test_an_unknown_column_is_refused_with_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'energy_price'"):
        list_members([write("all.csv", "case,enrgy_price\ndemo,0.1\n")], {})


def test_a_bad_cell_fails_its_feeder_alone():
    good, bad = list_members([write("all.txt", "case,mode\ndemo,fixed\nieee14,fxed\n")], {})
    assert good.study.mode == "fixed"
    assert "all.txt, line 3" in str(bad.study)


@pytest.mark.parametrize("flags", [{"vmin": "low"}, {"catalog": "gone.csv"}])
def test_a_fault_that_all_feeders_share_is_told_once(flags):
    with pytest.raises(InputError) as refusal:
        list_members(["feeders/*/Master.dss"], flags)
    assert len(refusal.value.problems) == 1


def test_folders_are_distinct_and_safe_on_any_system():
    places = "b/North", "São João", "北", "南", "west/model"
    cases = [str(write_master(Path(place))) for place in places]
    assert folders("feeders/north/Master.dss", *cases) == [
        *("north", "North-2", "Sao_Joao", "feeder", "feeder-2", "west")
    ]


def test_a_name_from_a_table_cannot_lead_out_of_the_folder_or_name_a_device():
    assert folders(write("all.csv", "case,name\ndemo,../../up\ndemo,fleet.csv\ndemo,CON\n")) == [
        *("up", "fleet_csv", "CON_")
    ]


def test_a_feeder_keeps_its_folder_as_others_come_and_go(tmp_path, monkeypatch):
    first, second = "feeders/north/Master.dss", str(write_master(Path("b", "north")))
    assert folders(first) == ["north"]
    assert folders(second) == ["north-2"]
    Path("moved").mkdir()
    for name in ("feeders", "b", "out"):
        Path(name).rename(Path("moved", name))
    monkeypatch.chdir("moved")
    assert folders(second, str(Path(first).absolute())) == ["north-2", "north"]


def test_a_folder_of_the_users_is_not_taken():
    Path("out", "north").mkdir(parents=True)
    assert folders("feeders/north/Master.dss") == ["north-2"]
