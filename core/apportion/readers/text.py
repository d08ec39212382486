"""From a path to text: the one place that opens files and decides their encoding."""

import codecs
from pathlib import Path

from apportion.readers.limits import MAX_FILE_BYTES, ReadError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, if it is within the limit."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ReadError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    if len(content) > MAX_FILE_BYTES:
        raise ReadError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return content


def decode(content: bytes) -> str:
    """Text with no byte-order mark, whose lines end in LF. A code page is not guessed."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise ReadError(
            f"the byte 0x{content[error.start]:02x} is not {encoding.upper()} text; "
            "save the file as UTF-8",
            content[: error.start].decode(encoding, "replace").count("\n") + 1,
        ) from None
    # Ctrl-Z is the end-of-file mark that `copy` leaves on Windows.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of its first character.
    if content[:2].count(0) == 1:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"
