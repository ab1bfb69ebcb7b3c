"""Choose an encoding in which the engine sees the names that it sees in the user's own files.

The engine compares bytes. It converts a script with a byte-order mark to UTF-8 and leaves any
other as it is, so a bus in a Windows-1252 model answers only to its Windows-1252 spelling.
"""

import re
from collections.abc import Iterable

from varplan.core.cases.opendss.model_files import WESTERN, place
from varplan.core.cases.opendss.parsed_script import Statement
from varplan.core.cases.opendss.syntax import without_comment
from varplan.core.files.paths import folded
from varplan.models.case import Origin

_WORD = re.compile(r"""[^\s,=.|!()\[\]{}"']+""")
_FOREIGN = re.compile(
    r"[^\x00-\x7f]{3}|^[^a-zA-Z]*[À-ÿ]{2}[^a-zA-Z]*$|[^\x00-\x7fÀ-ÿŒœŠšŽž°ºª²µ§’–]"
)


class Names:
    """The model's names that are not plain ASCII."""

    def __init__(self, statements: Iterable[Statement], code_page: str | None) -> None:
        page_name = code_page or "Windows-1252"
        foreign: dict[str, Origin] = {}
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self._spellings: dict[str, str] = {}
        legacy = unicode = None
        for statement in statements:
            if statement.text.isascii() or (code := without_comment(statement.text)).isascii():
                continue
            if statement.in_code_page:
                legacy = legacy or statement.origin
            else:
                unicode = unicode or statement.origin
            for word in _WORD.findall(code):
                if "\ufffd" in word and statement.in_code_page:
                    self.problems.append(
                        f"{place(statement.origin)}: '{word}' is in neither UTF-8 nor"
                        f" {page_name}. Save the file as UTF-8, or name its code page with"
                        " --encoding."
                    )
                elif statement.in_code_page and not code_page and not _looks_western(word):
                    foreign.setdefault(word, statement.origin)
                if not word.isascii():
                    self._spellings.setdefault(folded(word), word)
        self.encoding = (code_page or WESTERN) if legacy and not unicode else "utf-8"
        if foreign:
            word, origin = next(iter(foreign.items()))
            self.warnings.append(
                f"{place(origin)} is not in Unicode, and read as Windows-1252 it has the name"
                f" '{word}'. If that is garbled, name the file's code page, such as --encoding"
                " cp1251 for Cyrillic or --encoding cp1250 for Central European."
            )
        if legacy and unicode:
            self.warnings.append(
                f"The model has accented names both in {page_name} ({place(legacy)}) and in"
                f" Unicode ({place(unicode)}). varplan reads them alike, but plain OpenDSS does"
                " not: save all the files as UTF-8 before loading banks.dss after your own master."
            )

    def _unified(self, word: str) -> str:
        return word if word.isascii() else self._spellings.get(folded(word), word)

    def encode(self, text: str) -> bytes:
        """The text with one spelling of each name.

        On Windows, É and é name the same bus. Elsewhere that depends on encoding and locale.
        """
        if self._spellings and not text.isascii():
            text = "\n".join(
                line if line.isascii() else _WORD.sub(lambda word: self._unified(word[0]), line)
                for line in text.split("\n")
            )
        return text.encode(self.encoding, errors="replace")

    def buses(self, statements: Iterable[Statement]) -> dict[str, str]:
        """The first spelling of each bus, under each name that the engine may report for it."""
        spellings: dict[str, str] = {}
        for statement in statements:
            for bus in statement.buses:
                name = bus.partition(".")[0].strip()
                if name.isascii():
                    spellings.setdefault(name.lower(), name)
                else:
                    name = _WORD.sub(lambda word: self._unified(word[0]), name)
                    for reported in self._lower_cases(name):
                        spellings.setdefault(reported, name)
        return {reported: name for reported, name in spellings.items() if reported != name}

    def _lower_cases(self, name: str) -> list[str]:
        """As lowered in the C locale, in a UTF-8 one (whatever the bytes are), and on Windows."""
        data = name.encode(self.encoding, errors="replace")
        as_utf8 = _lowered(data.decode("utf-8", "surrogateescape"))
        forms = (data.lower(), as_utf8.encode("utf-8", "surrogateescape"))
        return [*(form.decode(self.encoding, errors="replace") for form in forms), _lowered(name)]


def _looks_western(word: str) -> bool:
    """Western names have an accent or two among plain letters, and few signs."""
    return not _FOREIGN.search(word)


def _lowered(text: str) -> str:
    # Letter by letter, as the engine does: str.lower gives a final sigma, and two letters for İ.
    return "".join(letter.lower()[0] for letter in text)
