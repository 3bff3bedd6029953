"""What to suggest for a key, value or line that was refused. No hint is better than a wrong one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from fnmatch import fnmatchcase
from typing import Any

from coca_mpi.config.other_codes import MEANINGS, Meaning
from coca_mpi.config.syntax import parse_value

BACKSLASH = "between double quotes \\ starts an escape, so write a path with /"
_COMMA = "decimals take a point, and a list is written [0.5, 1]"
_LEAST_LIKENESS = 0.8  # one slip in five letters
_LONGEST_SUBSCRIPT = 3


def _plain(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _misspells(typed: str, name: str) -> bool:
    """A different subscript makes another quantity: omega_r is no slip for omega_m."""
    stem, _, subscript = name.rpartition("_")
    typed = _plain(typed)
    name = _plain(name)
    if stem and len(subscript) <= _LONGEST_SUBSCRIPT:
        typed_stem = typed.removesuffix(subscript)
        if typed_stem == typed or typed_stem.startswith(_plain(stem)):
            return False
    if sorted(typed) == sorted(name) and len(name) > _LONGEST_SUBSCRIPT:
        return typed[0] == name[0]
    if min(len(typed), len(name)) <= _LONGEST_SUBSCRIPT or abs(len(typed) - len(name)) > 1:
        return False
    return SequenceMatcher(None, typed, name).ratio() >= _LEAST_LIKENESS


def _advice(meaning: Meaning, value: Any) -> str:
    if meaning.key is None:
        return meaning.note
    advice = f"did you mean {meaning.key!r}? {meaning.note}".strip()
    if meaning.convert is not None:
        with suppress(TypeError, ArithmeticError):
            number = parse_value(value) if isinstance(value, str) else value
            advice += f": here {meaning.convert(number):.6g}"
    return advice


def by_meaning(name: str, value: Any = None) -> str | None:
    """What to write in place of another code's key, with or without a section."""
    for spelling in (_plain(name), _plain(_last(name))):
        for meaning in MEANINGS:
            if any(fnmatchcase(spelling, _plain(other)) for other in meaning.names.split()):
                return _advice(meaning, value)
    return None


def _offer(keys: Sequence[str]) -> str | None:
    return f"did you mean {' or '.join(map(repr, keys))}?" if keys else None


def for_key(name: str, value: Any, known: Sequence[str]) -> str:
    """What may be meant by an unknown `name`, among the `known` section.key names."""
    section, _, typed = name[:100].rpartition(".")
    near = [key for key in known if key.startswith(f"{section}.")]
    same = [key for key in known if _plain(_last(key)) == _plain(typed)]
    alike = [key for key in known if _misspells(typed, _last(key))]
    listed = f"[{section}] has {', '.join(map(_last, near))}" if near else None
    return (
        _offer([key for key in same if key in near or _misspells(section, key.partition(".")[0])])
        or by_meaning(name[:100], value)
        or _offer([key for key in alike if key in near] or same or ([] if near else alike))
        or listed
        or "docs/config.md lists the keys"
    )


def for_value(name: str, value: Any) -> str:
    """The end of a message about a refused value, where another convention explains it."""
    if isinstance(value, str) and re.search(r"\d,\d", value):
        return f"; {_COMMA}"
    if not isinstance(value, int | float) or not 1 < value < 1e15:
        return ""
    side = round(value ** (1 / 3))
    if name == "cosmology.h":
        return f"; it is H0 / (100 km/s/Mpc): here {value / 100:g}"
    if name == "cosmology.a_s":
        return "; it is A_s itself, near 2.1e-9, with no factor or logarithm"
    if name in ("initial.a_start", "initial.field_scale_factor"):
        return f"; it is a scale factor: z = {value:g} is {1 / (1 + value):.6g}"
    if name in ("box.particles", "box.mesh") and side**3 == value and side % 2 == 0:
        return f"; it counts along one side: here {side}"
    return ""


def for_line(line: str) -> str:
    """The end of a message about a line that is not TOML."""
    if "\\" in line:
        return f"; {BACKSLASH}"
    if re.search(r"=\s*[-+]?\d+,\d+\s*(#|$)", line):
        return f"; {_COMMA}"
    if re.search(r"=\s*[A-Za-z/~$]", line):
        return "; words and paths need quotes"
    if line.startswith((";", "%", "//", "--", "!")):
        return "; a comment starts with #"
    if "=" not in line and not line.startswith("["):
        return "; write key = value, under its [section]"
    return ""
