"""Files to text, in the encodings that editors, spreadsheets and loggers write."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from dbfe_fem.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp437", "mac_roman", "iso8859_2"),
    "utf-8",  # with a stray byte
    *("cp932", "gb18030", "cp949", "cp950"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")


def locate(folder: Path, name: str, key: str) -> Path:
    """The file that a case file names, whichever system's separators it was typed with."""
    try:
        paths = [(folder / spelling).expanduser() for spelling in (name, name.replace("\\", "/"))]
        for path in paths:
            if path.exists():
                return path
        beside = sorted(other.name for other in paths[1].parent.glob("*"))[:30]
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{key} = {name!r}: the file cannot be reached ({error}).") from None
    raise InputError(
        f"{key} = {name!r}: there is no file {paths[1]}. Paths are relative to the case file. "
        + suggestion(paths[1].name, beside)
    )


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is a folder or a device, not a file. Check the path.")
        if path.stat().st_size > limit:
            raise InputError(f"the file is larger than the limit of {limit >> 20} MiB. Check the path.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}). Check the path.") from None


def decode(raw: bytes, encoding: str | None = None, expected: Sequence[str] = ()) -> str:
    """The text, with \\n for line ends.

    Code pages agree on digits and differ on names, so one that spells the `expected` names is taken.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or _wide(raw))
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise InputError(f"the file is not valid {encoding}. Save it again as UTF-8.") from None
        text = _legacy(raw, [folded(name) for name in expected if not name.isascii()])
    except (LookupError, ValueError):
        raise InputError(f"encoding = {encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    text = text.rstrip("\0")  # a logger that loses power pads its last block
    if "\0" in text:
        raise InputError("this is not a text file. Save it as UTF-8 text (or a table as CSV or xlsx).")
    return re.sub("\r*\n|[\r\x85\u2028]", "\n", _INVISIBLE.sub("", text))


def folded(name: str) -> str:
    """A name without the differences of case, spacing and Unicode spelling that people do not see."""
    return " ".join(unicodedata.normalize("NFKC", name.replace("\u00ba", "\u00b0")).casefold().split())


def _wide(raw: bytes) -> str | None:
    """UTF-16 without a mark: every other byte of Latin text is zero."""
    head = raw[:2000].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _legacy(raw: bytes, names: list[str]) -> str:
    def spelt(page: str) -> int:
        head = folded(raw[:100_000].decode(page, "replace"))
        return sum(name in head for name in names)

    return raw.decode(max(_CODE_PAGES, key=spelt) if names else _CODE_PAGES[0], "replace")
