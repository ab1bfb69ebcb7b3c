import pytest
from openpyxl import Workbook

from varplan.models.errors import InputError


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Saves text or bytes as table.csv, or a list of rows as table.xlsx."""
    folder = tmp_path_factory.mktemp("tables")

    def save(content, encoding="utf-8"):
        if isinstance(content, list):
            book = Workbook()
            for row in content:
                book.active.append(row)
            book.save(folder / "table.xlsx")
            return folder / "table.xlsx"
        path = folder / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture(scope="session")
def refusal(saved):
    """The message with which a reader refuses some content."""

    def refuse(reader, content):
        with pytest.raises(InputError) as caught:
            reader(saved(content))
        return str(caught.value)

    return refuse
