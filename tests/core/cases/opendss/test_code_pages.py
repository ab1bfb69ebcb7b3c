"""Models that are saved in a code page."""

import pytest

from varplan.core.cases.load import load_case
from varplan.core.files.text import read_text
from varplan.models.case import MASTER
from varplan.models.errors import InputError


def model(folder, bus, encoding):
    path = folder / "Master.dss"
    text = f"New Circuit.t bus1=sub\nNew Line.a bus1=sub bus2={bus}\nNew Load.m bus1={bus}\n"
    path.write_bytes(text.encode(encoding))
    return str(path)


FOREIGN = [("Завод", "cp1251"), ("Łódź", "cp1250"), ("Αθήνα", "1253"), ("工厂", "GBK")]


@pytest.mark.parametrize(("bus", "encoding"), FOREIGN)
def test_a_named_code_page_gives_the_names_and_keeps_the_bytes(tmp_path, bus, encoding):
    case = load_case(model(tmp_path, bus, encoding), encoding)
    assert f"bus2={bus}\n" in case.files[MASTER].decode(case.encoding)
    assert bus.encode(encoding) in case.files[MASTER]
    assert not case.warnings
    assert bus in read_text(tmp_path / "Master.dss", encoding)


@pytest.mark.parametrize(("bus", "encoding"), FOREIGN)
def test_garbled_names_point_to_the_option(tmp_path, bus, encoding):
    (warning,) = load_case(model(tmp_path, bus, encoding)).warnings
    assert "line 2" in warning
    assert "--encoding" in warning


@pytest.mark.parametrize("bus", ["Église", "Subestação_nº2", "Größe"])
def test_western_names_need_no_option(tmp_path, bus):
    case = load_case(model(tmp_path, bus, "cp1252"))
    assert f"bus2={bus}\n" in case.files[MASTER].decode(case.encoding)
    assert not load_case(model(tmp_path, bus, "cp1252"), "cp1252").warnings


def test_utf16_with_no_mark_is_refused(tmp_path):
    with pytest.raises(InputError, match="UTF-16 with no byte-order mark"):
        load_case(model(tmp_path, "mill", "utf-16-le"))


@pytest.mark.parametrize(
    ("saved", "named"),
    [("utf-16-le", "utf-16-le"), ("utf-16-be", "UTF-16BE"), ("utf-8", "utf-16-le")],
)
def test_utf16_with_no_mark_takes_the_option_beside_other_files(tmp_path, saved, named):
    case = load_case(model(tmp_path, "Завод", saved), named)
    assert "bus2=Завод" in case.files[MASTER].decode("utf-8")
    assert not case.warnings


def test_unicode_is_read_as_unicode_whatever_the_option_says(tmp_path):
    case = load_case(model(tmp_path, "Завод", "utf-8"), "cp1251")
    assert "Завод" in case.files[MASTER].decode("utf-8")


@pytest.mark.parametrize("name", ["klingon", "", "hex", "rot13", "cp037", "utf-7", "a\0b"])
def test_an_unknown_code_page_is_refused(name):
    with pytest.raises(InputError, match="is not a code page"):
        load_case("demo", name)
