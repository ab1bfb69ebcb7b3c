"""A fleet's folder: which feeder has which run folder, and what that was made from."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from varplan.core.batch.fleet.members import Member
from varplan.core.cases.load import is_built_in
from varplan.core.files.folders import RESULT, remove_together, write_atomically
from varplan.core.files.paths import relative_to_folder
from varplan.core.runs.manifest import json_bytes, read_record
from varplan.core.runs.run_folder import REPORT, refuse_foreign_files
from varplan.models.errors import InputError
from varplan.models.study import FORMAT_VERSION, Study

FLEET_TABLE = "fleet.csv"
RECORD = "fleet.json"
_LETTERS = 40
_RESERVED_ON_WINDOWS = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")
_GENERIC = re.compile(r"(?i)master|main|run|circuit|model|feeder|case|study|dss|opendss")


class Request(BaseModel):
    """The command, for `rerun`."""

    directory: str
    cases: tuple[str, ...]
    settings: dict[str, Any]
    study: str | None
    budget: float | None


class _Home(BaseModel):
    folder: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$")]
    keys: tuple[str, ...]
    """The feeder by its path from here and by its whole path: either may outlast a move."""


class _Record(BaseModel):
    format_version: int = FORMAT_VERSION
    request: Request
    homes: tuple[_Home, ...]


class FleetFolder:
    def __init__(self, path: Path, members: Sequence[Member]) -> None:
        """It writes nothing yet."""
        self._path = path
        self._homes = list(read_record(_Record, path / RECORD).homes) if holds_fleet(path) else []
        self.names = self._assign_folders(members)
        """Each member's run folder. A feeder keeps its own, whichever others come and go."""

    def start(self, request: Request) -> None:
        record = _Record(request=request, homes=tuple(self._homes))
        write_atomically(self._path / RECORD, json_bytes(record))

    def withdraw_summary(self) -> None:
        """Before a run folder changes, so that fleet.csv never disagrees with one."""
        remove_together(self._path, (FLEET_TABLE, REPORT))

    def _assign_folders(self, members: Sequence[Member]) -> list[str]:
        known = {key: home.folder for home in self._homes for key in home.keys}
        taken = {home.folder.lower() for home in self._homes}
        taken |= {entry.name.lower() for entry in self._path.glob("*")}
        stems = Counter(_stem(member).lower() for member in members)
        homes: dict[str, _Home] = {}
        for member, keys in zip(members, self._keys(members), strict=True):
            own = (known[key] for key in keys if key in known and known[key] not in homes)
            name = next(own, None)
            if name is None:
                wanted = _wanted_name(member, stems[_stem(member).lower()] > 1)
                numbered = (wanted if n == 1 else f"{wanted}-{n}" for n in count(1))
                name = next(name for name in numbered if name.lower() not in taken)
                taken.add(name.lower())
            homes[name] = _Home(folder=name, keys=keys)
        self._homes = [*(h for h in self._homes if h.folder not in homes), *homes.values()]
        return list(homes)

    def _keys(self, members: Sequence[Member]) -> Iterator[tuple[str, ...]]:
        seen: Counter[tuple[str, str]] = Counter()
        for member in members:
            places = [member.source]
            if not is_built_in(member.source):
                with contextlib.suppress(OSError, ValueError, RuntimeError):
                    path = Path(member.source)
                    places = [f"./{relative_to_folder(path, self._path)}", str(path.resolve())]
            seen[places[0], member.name] += 1
            yield tuple(ascii((p, member.name, seen[places[0], member.name])) for p in places)


def holds_fleet(path: Path) -> bool:
    return (path / RECORD).is_file()


def stored_request(path: Path) -> Request:
    return read_record(_Record, path / RECORD).request


def refuse_others(path: Path, members: Sequence[Member]) -> None:
    """Raises InputError if anything but a fleet is in the way."""
    in_the_way = (RESULT,) if holds_fleet(path) else (RESULT, FLEET_TABLE, REPORT)
    refuse_foreign_files(path, in_the_way, writer="fleet")
    for member in members:
        case = member.study.case if isinstance(member.study, Study) else member.source
        with contextlib.suppress(OSError, ValueError):
            if not is_built_in(case) and Path(case).is_file() and Path(case).parent.samefile(path):
                raise InputError(
                    f"{path} holds the model {Path(case).name}, and varplan never writes among a"
                    f" model's files. Choose another --out, such as {path / 'plans'}."
                )


def _stem(member: Member) -> str:
    return member.name or Path(member.source).stem


def _wanted_name(member: Member, shared: bool) -> str:
    """A feeder whose file is called Master.dss goes by the name of its folder."""
    words = [_stem(member)]
    if not member.name and not is_built_in(member.source):
        folders = reversed(Path(member.source).absolute().parent.parts)
        folder = next((part for part in folders if not _GENERIC.fullmatch(part)), "")
        if _GENERIC.fullmatch(words[0]):
            words = [folder]
        elif shared:
            words.insert(0, folder)
    decomposed = unicodedata.normalize("NFKD", "-".join(words))
    plain = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    name = re.sub(r"[^A-Za-z0-9-]+", "_", plain)[-_LETTERS:].strip("_-") or "feeder"
    return f"{name}_" if _RESERVED_ON_WINDOWS.fullmatch(name) else name
