"""TOML as people type it. Unquoted values stay text until their key says what they are."""

import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any

# Data of no fixed form, as TOML and JSON hold it: a config's tables, a file's card, a report.
JsonDict = dict[str, Any]

_LONG_STRING = r"""(?s:"{3}(?:[^\\]|\\.)*?"{3}|'{3}.*?'{3})"""
_STRING_OR_COMMENT = _LONG_STRING + r"""|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*"""
_CURLY = r"[“”„‘’«]([^\n“”„‘’«»]*)[“”‘’»]"
_WORD = r"[-+.\d][-+.:/\w]*+"
_LIST = rf"{_WORD}(?:[,; \t]++[-+.\d][-+.\deEdD]*+)++"
_UNQUOTED = re.compile(
    rf"{_STRING_OR_COMMENT}|=[ \t]*+(?:"
    rf"(?P<list>{_LIST})(?=[ \t]*(?:#|$))"
    rf"|(?P<word>{_WORD})(?=[ \t]*(?:[#,}}]|$))"
    rf"|(?P<curly>{_CURLY}))",
    re.MULTILINE,
)


def _respelt(text: str) -> str:
    """Respell what Fortran and Python users type, outside strings: 1.28D2, .5, 5. and True."""
    parts = re.split(f"({_STRING_OR_COMMENT})", text)
    for index in range(0, len(parts), 2):
        part = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", parts[index])
        part = re.sub(r"(?<![\w.])\.(?=\d)", "0.", part)
        part = re.sub(r"(?<=\d)\.(?=[eE][-+]?\d|[^\w.]|$)", ".0", part)
        parts[index] = re.sub(r"(?i)\b(true|false)\b", lambda word: word[0].lower(), part)
    return "".join(parts)


def _toml(text: str) -> JsonDict:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_respelt(text))


def _quoted(match: re.Match[str]) -> str:
    """Put straight quotes around an unquoted value. A string or a comment stays as it is."""
    text = match["list"] or match["word"]
    if match["curly"]:
        text = match["curly"][1:-1]
    if text is None or re.fullmatch(r"[-+]?\d+,\d+", text):  # 0,5 is one number or two
        return match[0]
    return f"= {json.dumps(text, ensure_ascii=False)}"


def parse_document(text: str) -> JsonDict:
    """Return the tables of a config file. Raises ValueError or RecursionError.

    What starts like a number comes back as text, since 1_000 or 0.30 may be a folder's name.
    """
    return _toml(_UNQUOTED.sub(_quoted, text))


def parse_value(text: str) -> Any:
    """Return the one TOML value that `text` spells, or else the text. Leading zeros are decimal."""
    unpadded = re.sub(r"^([-+]?)0+(?=\d)", r"\1", text.strip().replace("\u2212", "-"), count=1)
    for spelling in (text, unpadded):
        try:
            (value,) = _toml(f"value = {spelling}").values()
        except (ValueError, RecursionError):
            continue
        return value
    return text.strip()


def as_typed(value: object) -> Any:
    """Return the TOML value that a text spells. Anything but text is returned as it is."""
    return parse_value(value) if isinstance(value, str) else value


def unquoted(text: str) -> str:
    """Return a command line's `text`, without its quotes if it has any."""
    text = text.strip()
    if curly := re.fullmatch(_CURLY, text):
        return curly[1]
    return str(parse_value(text)) if text.startswith(("'", '"')) else text


def parse_list(text: str) -> Sequence[object]:
    """Split [0, 1], (0, 1), 0,1 or 0 1 into items. Raises ValueError if commas may be decimal."""
    value = parse_value(text)
    if isinstance(value, list):
        return value
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "()", "{}"):
        text = text[1:-1].strip()
    items = re.split(r"\s*[,;]\s*|\s+", text)
    mixed = re.search(r"\d,\d", text) and re.search(r"[;\s]", text)
    if mixed or any(re.match(r"0\d", item) for item in items[1:]):
        raise ValueError
    return items
