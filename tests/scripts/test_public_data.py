"""The download of the public feeders, from a local copy."""

import pytest

from public_data import (
    SOURCES,
    Source,
    digest,
    download,
    own_tables,
    pinned_digests,
    reference,
    url_of,
)
from support import DATA, needs_data

FILES = {"feeders/a b/Master.dss": b"Clear\r\n", "feeders/Lines.dss": b"! none\n"}
DIGESTS = {name: digest(content.replace(b"\r", b"")) for name, content in FILES.items()}


@pytest.fixture
def sources(tmp_path):
    for name, content in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    return [Source("feeders/", f"{(tmp_path / 'feeders').as_uri()}/", "ours")]


@pytest.mark.parametrize(("content", "said"), [(b"changed", "not the file"), (None, "Lines.dss")])
def test_a_folder_appears_only_when_whole_and_a_second_run_finishes_it(
    content, said, sources, tmp_path
):
    out, lines = tmp_path / "out", tmp_path / "feeders/Lines.dss"
    lines.write_bytes(content) if content else lines.unlink()
    (failure,) = download(out, DIGESTS, sources)
    assert said in failure
    assert not out.exists()

    lines.write_bytes(FILES["feeders/Lines.dss"])
    (tmp_path / "feeders/a b/Master.dss").unlink()
    assert download(out, DIGESTS, sources) == []
    assert {name: (out / name).read_bytes() for name in FILES} == FILES
    assert len((out / "day.csv").read_text(encoding="ascii").split()) == 25


def test_every_reference_case_is_pinned_and_has_a_source():
    values, pinned = reference(), pinned_digests()
    cases = [*values["base_loss_kw"]["cases"], *values["utility_base_loss_kw"]["cases"]]
    assert set(cases) - set(pinned) == set()
    assert len(set(map(url_of, pinned))) == len(pinned)
    assert url_of("opendss/IEEETestCases/IEEE 30 Bus/Master.dss").endswith(
        "/Version8/Distrib/IEEETestCases/IEEE%2030%20Bus/Master.dss"
    )


@needs_data
def test_the_pinned_files_are_those_that_the_tests_use(tmp_path):
    local = [
        source._replace(url=(DATA / source.place).as_uri() + "/" * source.place.endswith("/"))
        for source in SOURCES
    ]
    assert download(tmp_path / "out", pinned_digests(), local) == []
    for name, text in own_tables().items():
        assert (DATA / name).read_text(encoding="ascii").split() == text.split()
