"""Opening users' files: the limits on their size, and their encodings."""

import codecs
import io
import zipfile
from pathlib import Path

from dr_aggregator.errors import InputError

MAX_FILE_BYTES = 500_000_000  # also of a workbook once unpacked
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
MAX_BUSES = 100_000

_MARKS = (  # UTF-32's marks begin with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_limit(path: object, count: int, limit: int, what: str) -> None:
    """Refuse more than `limit` of something."""
    if count > limit:
        raise InputError(f"{path}: {count:,} {what} are above the limit of {limit:,}; use a part of it")


def read_bytes(path: str | Path) -> bytes:
    """Return a file's content. Its size, packed and unpacked, is checked before that much is read."""
    if not isinstance(path, str | Path):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    file = Path(path)
    try:
        if not file.is_file():
            fault = "is not a regular file" if file.exists() else "does not exist"
            raise InputError(f"{path} {fault}; check the path")
        check_limit(path, file.stat().st_size, MAX_FILE_BYTES, "bytes")
        data = file.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}); check the path and its rights"
        ) from error
    if is_zip(data):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile as error:
            raise InputError(f"{path} is a damaged workbook or archive; save it again") from error
        check_limit(path, unpacked, MAX_FILE_BYTES, "unpacked bytes")
    return data


def is_zip(data: bytes) -> bool:
    """Return whether this is a zip archive, which every .xlsx workbook is."""
    return data.startswith(b"PK\x03\x04")


def decode_text(data: bytes, path: object, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with every line ending as "\\n", and the name of its encoding.

    A byte-order mark decides; then UTF-16 by its zero bytes; then UTF-8 if valid; then Windows-1252.
    """
    for name in [encoding] if encoding else _likely_encodings(data):
        try:
            text = data.decode(name)
        except LookupError as error:
            raise InputError(f"{path}: unknown encoding {name!r}; use a name such as 'cp1250'") from error
        except UnicodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\x00\x1a")
        if "\x00" in text:
            raise InputError(f"{path} is not a text file; unpack it, or save it as UTF-8 text")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return text, name
    raise InputError(
        f"{path} is not valid {name} text; save it as UTF-8, or name its encoding with `encoding`"
    )


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """Return the text of a file, however it was saved."""
    return decode_text(read_bytes(path), path, encoding)[0]


def _likely_encodings(data: bytes) -> list[str]:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return [name]
    head = data[:4096]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4:
            return [name]
    return ["utf-8", "cp1252"]
