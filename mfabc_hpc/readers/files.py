"""Finding a user's file, reading it, and decoding it however it was saved.

What is read can be watched, so that a later edit to any of the files is noticed.
"""

import codecs
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from hashlib import sha256
from pathlib import Path

from mfabc_hpc.common.wording import closest, quoted
from mfabc_hpc.errors import InputError


def find_file(name: str, folder: Path, place: str) -> Path:
    """The file that a run file in `folder` names."""
    try:
        for spelling in (name, name.replace("\\", "/")):
            path = folder / Path(spelling).expanduser()
            if path.exists():
                return path
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{place}: cannot look for {quoted(name)}: {error}") from None
    match = closest(path.name, [entry for entry in beside if not entry.endswith(".toml")])
    advice = f"did you mean {quoted(match)}?" if match else "paths are relative to the run file"
    raise InputError(f"{place}: there is no file {str(path)!r}; {advice}")


Digests = dict[Path, bytes]  # of files, since clocks are too coarse to tell of an edit

_watching: ContextVar[tuple[Digests, ...]] = ContextVar("watching", default=())


@contextmanager
def watching_files() -> Iterator[Digests]:
    """Collect the digest of each file that is read within this."""
    files: Digests = {}
    token = _watching.set((*_watching.get(), files))
    try:
        yield files
    finally:
        _watching.reset(token)


def digest_of(content: bytes) -> bytes:
    return sha256(content).digest()


_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850", "cp437",
    "cp932", "gb18030", "cp949", "cp950",
)  # fmt: skip
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_SAMPLE_BYTES = 2**16


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit >> 20} MiB")
    if watchers := _watching.get():
        digest = digest_of(content)
        for files in watchers:
            files[path.absolute()] = digest
    return content


def decode(
    content: bytes, place: str, encoding: str | None = None, expected: Collection[str] = ()
) -> tuple[str, str | None]:
    """Return the text with plain line ends, and its code page if that had to be guessed.

    Words that are `expected` in the text settle the guess.
    """
    guess = None
    encoding = _wide_encoding(content) or encoding
    try:
        text = content.decode(encoding or "utf-8")
    except (ValueError, LookupError) as error:
        if encoding:
            raise InputError(f"{place}: cannot be read as {quoted(encoding)}: {error}") from None
        text, guess = _decode_legacy(content, expected)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{place}: line {line} has a zero byte; the file is damaged or not text")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n"), guess


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero byte beside each ASCII character.
    head = content[:_SAMPLE_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(content: bytes, expected: Collection[str]) -> tuple[str, str]:
    text = content.decode("utf-8", errors="surrogateescape")
    valid = content.decode("utf-8", errors="ignore")
    if len(valid) - len(valid.encode("ascii", errors="ignore")) >= len(text) - len(valid):
        return text.translate(_STRAY_BYTES), "UTF-8 mixed with cp1252"
    first_stray = len(content) - len(content.lstrip(bytes(range(128))))
    start = max(0, first_stray - _SAMPLE_BYTES // 2)
    code_page = _guess_code_page(content[start : start + _SAMPLE_BYTES], expected)
    return content.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace"), code_page


def _guess_code_page(sample: bytes, expected: Collection[str]) -> str:
    if words := [word for word in expected if not word.isascii()]:
        texts = {page: sample.decode(page, errors="replace") for page in _CODE_PAGES}
        return max(texts, key=lambda page: sum(word in texts[page] for word in words))
    with suppress(UnicodeDecodeError):
        # Western text has accents among plain letters, where other scripts have long runs of them.
        marks = "".join(" " if c.isascii() else "x" for c in sample.decode("cp1252"))
        if "xxx" not in marks:
            return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
