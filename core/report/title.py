"""What a report calls its case."""

import re
from pathlib import Path

from varplan.models.case import MASTER
from varplan.models.outcome import Outcome
from varplan.models.solves import MODEL_FOLDER

_SAYS_NOTHING = re.compile(
    r"(master|main|run|(open)?dss|circuit|ckt|models?|feeder|case|source|new|[\W_])*", re.IGNORECASE
)
_NAMED_FOR_ITS_ROLE = re.compile(r"master|^(main|run)(?![a-z])", re.IGNORECASE)
_CIRCUIT = re.compile(
    r"^new\s+(?:object=)?[\"']?circuit\.([^\s\"']+)", re.IGNORECASE | re.MULTILINE
)


def case_title(outcome: Outcome) -> str:
    """Most models' files are called Master. Such a case goes by its circuit, or else its folder."""
    name, deck = outcome.result.case, outcome.deck
    if not (_NAMED_FOR_ITS_ROLE.search(name) or _SAYS_NOTHING.fullmatch(name)):
        return name
    master = deck.files[f"{MODEL_FOLDER}/{MASTER}"].decode(deck.encoding, "replace")
    folders = [folder.name for folder in Path(outcome.study.case).absolute().parents][:2]
    names = [*_CIRCUIT.findall(master)[-1:], *folders]
    return next((other for other in names if not _SAYS_NOTHING.fullmatch(other)), name)
