"""Turn a user's file into text, whatever program saved it."""

import codecs
import logging
import re
import string
from pathlib import Path

from varplan.models.bounds import MAX_FILE_BYTES
from varplan.models.errors import InputError, suggestion

_ASCII = string.ascii_letters + string.digits + " \n\t.,=!\"'()[]{}~+-"
_WIDE = "utf-16", "utf-32"
# It complains of an empty file, which is nothing to tell the user.
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())


def read_bytes(path: Path) -> bytes:
    """The file's content, or an InputError that says why it cannot be had."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file. Name a file on disk.")
        size = path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{path} holds {size / 2**20:,.0f} MB, and the limit is"
                f" {MAX_FILE_BYTES // 2**20} MB a file. Check that it is the right file."
            )
        return path.read_bytes()
    except FileNotFoundError:
        beside = [other.name for other in path.parent.glob("*")] if path.parent.is_dir() else []
        hint = suggestion(path.name, beside) or " Check the path."
        raise InputError(f"{path} does not exist.{hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Check its name and rights.") from None


def code_page(name: str | None) -> str | None:
    """Python's name for the code page that --encoding names. UTF-8 needs no naming: None."""
    if name is None:
        return None
    try:
        found = codecs.lookup(name.strip()).name
        if found.startswith(("utf-8", *_WIDE)):
            return found if found.startswith(_WIDE) else None
        if _ASCII.encode("ascii").decode(found) == _ASCII and "escape" not in found:
            return found
    except (LookupError, ValueError):
        pass
    raise InputError(
        f"--encoding {name!r} is not a code page that varplan reads. Name the one that the files"
        " were saved in, such as cp1250 (Central European), cp1251 (Cyrillic), cp1252 (Western),"
        " cp1253 (Greek), cp1254 (Turkish), cp932 (Japanese) or gbk (Chinese)."
    )


def text_and_encoding(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends, and the encoding that it was in.

    `encoding` is that of data that is neither UTF-8 nor marked. The default is Windows-1252.
    """
    from bs4 import UnicodeDammit

    # Latin-1 fits any bytes, so the result never depends on which detectors are installed.
    pages = ["utf-8", page := code_page(encoding) or "cp1252", "latin-1"]
    if page.startswith(_WIDE):  # its zero bytes pass for UTF-8, and the other files may be that
        pages = [page] if 0 in data[:64] else ["utf-8", "cp1252", "latin-1"]
    found = UnicodeDammit(data, user_encodings=pages)
    text = re.sub(r"\r\r\n|\r\n?", "\n", found.unicode_markup or "")
    # Files that were joined have a mark in the middle, and those of DOS have one at the end.
    return text.replace("\ufeff", "").rstrip("\x1a"), found.original_encoding or "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    return text_and_encoding(data, encoding)[0]


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), encoding)
