"""Turn a user's file into text, whatever program saved it."""

import codecs
import string
from pathlib import Path

from varplan.models.bounds import MAX_FILE_BYTES
from varplan.models.errors import InputError, suggestion

_ASCII = string.ascii_letters + string.digits + " \n\t.,=!\"'()[]{}~+-"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows passes the five bytes that its code page leaves undefined, so that names stay distinct.
_STRAY_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}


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
    """Python's name for the code page that --encoding names. Unicode needs no naming: None."""
    if name is None:
        return None
    try:
        found = codecs.lookup(name.strip()).name
        if found.startswith(("utf-8", "utf-16", "utf-32")):
            return None
        if _ASCII.encode("ascii").decode(found) == _ASCII and "escape" not in found:
            return found
    except (LookupError, ValueError):
        pass
    raise InputError(
        f"--encoding {name!r} is not a code page that varplan reads. Name the one that the files"
        " were saved in, such as cp1250 (Central European), cp1251 (Cyrillic), cp1252 (Western),"
        " cp1253 (Greek), cp1254 (Turkish), cp932 (Japanese) or gbk (Chinese)."
    )


def unicode_encoding(data: bytes) -> str | None:
    """The encoding that a mark declares, else UTF-16 by its zero bytes, else UTF-8 if it fits."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends, and without the marks that joined or DOS files carry.

    `encoding` is the code page to use if the data is not Unicode. The default is Windows-1252.
    """
    page = code_page(encoding)
    found = unicode_encoding(data) or page
    text = data.decode(found, errors="replace") if found else _decode_western(data)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _decode_western(data: bytes) -> str:
    """Windows-1252, unless the file is UTF-8 in which an editor left a few such letters."""
    text = data.decode("utf-8", errors="surrogateescape")
    strays = len(text) - len(text.translate(dict.fromkeys(_STRAY_LETTERS)))
    if len(text) - len(text.encode("ascii", errors="ignore")) < 2 * strays:
        text = data.decode("ascii", errors="surrogateescape")
    return text.translate(_STRAY_LETTERS)


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), encoding)
