import io
import subprocess
import sys
import zipfile

import pytest
from openpyxl import Workbook

from varplan.core.inputs.tables import table, workbook
from varplan.core.inputs.tables.catalog import read_catalog
from varplan.models.bank import CatalogRow

PRICES = (CatalogRow(kvar=150, annual_cost=75.5), CatalogRow(kvar=1200, annual_cost=1204))


@pytest.mark.parametrize(
    "content",
    [
        "kvar,annual_cost\n150,75.5\n1200,1204\n",
        "kvar;annual_cost\r\n150;75,50\r\n1.200;1.204,00\r\n",
        "KVAR\tAnnualCost\r150\t75.5\r1 200\t1'204",
        "sep=|\nkvar|annual_cost\n150|75,5 €\n1\u202f200|EUR 1.204\n",
        'Size (kVAr),Annual cost [$]\n150,$75.50\n"1,200","$1,204.00"\n',
        "Prices, 2024\nVendor:,Acme\n\n,Size,Cost ($/yr),\n,,,\n,150,75.5,\n,1200,1204,\n",
        "Size;Annual cost\nMvar;k$\n0,15;0,0755\n1,2;1,204\n",
        "Size, kvar;Annual cost, $\n150;75,5\n1200;1204\n",
        "kvar   annual_cost\n150    75.5\n1200   1204\n",
        "# kvar,annual_cost\n150,75.5\n# large\n1200,1204\nTotal,1279.5\nPrices exclude tax\n",
        "kvar,annual_cost\n150 kvar,75.5\nkvar,annual_cost\n1.2 Mvar,1204\n150,75.5\n",
        "Year,kvar,Annual cost,Annual upkeep\n2024,150,75.5,1\n2024,1200,1204,2\n",
        [["Prices"], [], [None, "kvar", "Annual cost"], [None, 150, 75.5], [None, "1200", 1204]],
    ],
)
def test_a_price_list_reads_the_same_however_it_is_saved(saved, content):
    assert read_catalog(saved(content)) == PRICES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert read_catalog(saved("kvar;annual_cost\n150;75,5 €\n1200;1204 €", encoding)) == PRICES


def test_modes_and_prices_per_kvar(saved):
    text = "kvar,Installed cost ($/kvar),Mode\n300,10,Fixed\n300,20,Semi automatic\n600,9,\n"
    assert [(row.installed_cost, row.mode) for row in read_catalog(saved(text))] == [
        (3000, "fixed"),
        (6000, "semi-automatic"),
        (5400, None),
    ]


def test_a_padded_group_among_whole_numbers_is_thousands(saved):
    rows = read_catalog(saved("kvar;annual_cost\n900;75\n1.200;99\n"))
    assert [row.kvar for row in rows] == [900, 1200]


def test_a_stored_number_is_never_ambiguous(saved):
    assert read_catalog(saved([["Mvar", "annual_cost"], [1.125, 9]]))[0].kvar == 1125


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("kvar;annual_cost\n150;1.234\n", "line 2: '1.234' could be 1234 or 1.234"),
        ("kvar,annual_cost\n900,75.5\n1.200,99\n", "'1.200' could be 1200 or 1.2"),
        ("kvar,annual_cost\n150,75\n1,200,204\n", "line 3: '1,200,204' has 3 cells"),
        ("kvr,annual_cost\n150,75\n", "Did you mean 'kvar'?"),
        ("kvar,anual_cost\n150,75\n", "Did you mean 'annual_cost'?"),
        ("kvar,annual_cost,instaled_cost\n150,75,9\n", "Did you mean 'installed_cost'?"),
        ("kvar,annual_cost,mdoe\n150,75,fixed\n", "Did you mean 'mode'?"),
        ("150,75\n300,105\n", "Start with a header like 'kvar,annual_cost'"),
        ("kvar,annual_cost\n150,75\nNaN,NaN\n", "line 3: the size is 'NaN'"),
        ('kvar,annual_cost,note\n150,75,"a\n300,80,b\n', "line 2: a cell runs on"),
        ("kvar,annual_cost\n150,75\nsix hundred,n/a\n", "line 3: the size is 'six hundred'"),
        ("kvar,annual_cost\n", "no rows of data"),
        ([["kvar", "annual_cost"], [150, "=A2/2"]], "line 2: the formula '=A2/2' has no saved"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
)
def test_refusals_name_the_cause(refusal, content, expected):
    assert expected in refusal(read_catalog, content)


def test_all_problems_come_together(refusal):
    text = "kvar,annual_cost,mode\n-150,1,\n0,1,\n300,(5),\n450,,\n600,1,fixd\n750,1,\n750,2,\n"
    message = refusal(read_catalog, text)
    assert message.startswith("6 problems")
    assert "Did you mean 'fixed'?" in message
    assert "line 8: 750 kvar has another price on line 7" in message


def test_a_long_list_of_problems_is_cut(refusal):
    assert "30 more" in refusal(read_catalog, "kvar,annual_cost\n" + "-1,1\n" * 50)


def test_the_sheet_with_the_table_is_found(saved):
    book = Workbook()
    book.active.append(["About these prices"])
    sheet = book.create_sheet("Prices")
    for row in (["kvar", "annual_cost", "check"], [150, 75.5, "yes"], [1200, 1204]):
        sheet.append(row)
    book.save(data := io.BytesIO())
    assert read_catalog(saved(data.getvalue())) == PRICES


def test_size_limits(refusal, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_FILE_BYTES", 1000)
    monkeypatch.setattr(table, "_MAX_ROWS", 10)
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 2000)
    assert "unpacks to" in refusal(read_catalog, data.getvalue())
    assert "over the limit" in refusal(read_catalog, "kvar,annual_cost\n" + "1,1\n" * 20)


def test_small_tables_need_no_heavy_import():
    code = (
        "import sys, varplan.core.inputs.tables.catalog, varplan.core.inputs.tables.buses;"
        "sys.exit(bool({'pandas', 'openpyxl', 'numpy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
