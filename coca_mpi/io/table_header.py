"""Reads the text around a spectrum's numbers: units, redshift, cosmology and column titles."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from coca_mpi.io.cells import find_titles

_NUMBER = r"(\d+(?:[.,p]\d+|\.)?(?:e[-+]?\d+)?|\.\d+)"
_IS = r"\s*(?:[=:~≈,;]|is|of)?\s*"
_H = r"(?<![a-z])h"
_INVERSE = r"(?:(?:/|per|inv(?:erse)?\.?)\s*\(?\s*{0}|{0}\s*\)?\s*\^?\(?-\s*1(?!\d))"
_K_WITH_H = re.compile(
    rf"{_H}[\s*.·]*{_INVERSE.format('mpc')}|(?<![a-z])k\s*(?:/\s*|over )?h(?![a-z])"
    r"|(?<![a-z])k ?h ?mpc|1\s*/\s*\(mpc\s*/\s*h\)|\(mpc\s*/\s*h\)\^?\(?-1|mpc\^?-1[ *]?h(?![a-z])"
)
_K_WITHOUT_H = re.compile(rf"{_INVERSE.format('mpc')}|(?<![a-z])k ?1? ?mpc(?!\s*/)")
_P_WITH_H = re.compile(r"mpc\s*/\s*h\s*\)?\s*\^?3|mpc\^?3\s*(?:/\s*)?h|h\^?\(?-[13]\)?[\s*]*mpc")
# Clauses about something other than the table's own k and time.
_ASIDES = re.compile(
    r"km\s*/?\s*s(?:ec)?\S*(?:\s*/?\s*mpc\S*)?"
    r"|(?:pivot|(?<![a-z])k ?(?:0|\*|p|piv|star|eq)\s*=)[^,;\n]*"
    r"|k\^?2 with k in \S+"  # CLASS, on how CAMB scales its transfer functions
    r"|(?:sigma|σ) ?8\s*(?:\([^)]*\)|at z\s*=\s*[\d.]+)"
    r"|(?:reioni[sz]ation|recombination|equality|drag|starting|initial) (?:redshift|at z|z)"
)
_REDSHIFT = re.compile(
    rf"(?:redshifts?(?:\s*\(z\))?|(?<![a-z])z(?: ?(?:pk|out))?){_IS}\[?{_NUMBER}"
)
_SCALE_FACTOR = re.compile(
    rf"(?:(?:scale|expansion)[ -]?factor{_IS}|(?<![a-z])(?<!\bw )a(?:exp)?\s*[=:]\s*){_NUMBER}"
)
_PARAMETERS = {
    "omega_m": r"(?:omega|ω|om) ?(?:m|matter|0|m0)",
    "h": r"(?:h|h0|hubble)",
    "n_s": r"n ?s",
}


def _value(text: str) -> float:
    return float(re.sub("[,p]", ".", text))


def _plain(line: str) -> str:
    """Return a line in lower case, without LaTeX's marks, superscripts, quotes or underscores."""
    line = unicodedata.normalize("NFKC", line[:2000]).lower().replace("\u2212", "-")
    line = re.sub(r"\\(?:mathrm|rm|text|[,;! ])|[\\${}\"']", "", line).replace("**", "^")
    return re.sub(r"[\s_]+", " ", re.sub("megaparsecs?", "mpc", line))


def _without_asides(lines: Sequence[str]) -> str:
    return _ASIDES.sub(" ", "\n".join(map(_plain, lines)))


def redshifts_in(text: str) -> list[float]:
    """Return the redshifts that a header or a file's name states, also as scale factors."""
    text = _without_asides(text.split("\n"))
    stated = [_value(found) for found in _REDSHIFT.findall(text)]
    scale_factors = map(_value, _SCALE_FACTOR.findall(text))
    stated += [1 / a - 1 for a in scale_factors if 0 < a <= 1]
    return list(dict.fromkeys(z for z in stated if z <= 1e4))


def _split_titles(line: str) -> list[list[str]]:
    """Cut a line into words in lower case, without the units in brackets."""
    line = re.sub(r"\[.*?\]|\(.*?\)", "", line.lower())
    return [re.findall(r'[^\s,;|"#%!]+', line)]


class TableHeader:
    """The statements in the lines `above` a table's rows, and in the `remarks` among the rows."""

    def __init__(self, above: Mapping[int, str], remarks: Sequence[str]) -> None:
        self._above = above
        self._text = _without_asides([*remarks, *above.values()])
        self.redshifts = redshifts_in("\n".join([*above.values(), *remarks]))

    @property
    def k_units(self) -> set[str]:
        """The units given for k, among "h/Mpc", "1/Mpc" and "1/kpc" (with or without h)."""
        units = set()
        rest, with_h = _K_WITH_H.subn(" ", self._text)
        if with_h:
            units.add("h/Mpc")
        if _K_WITHOUT_H.search(rest):
            units.add("1/Mpc")
        if re.search(_INVERSE.format("kpc"), rest):
            units.add("1/kpc")
        return units

    @property
    def power_has_h(self) -> bool | None:
        """Whether P is in (Mpc/h)³ and not Mpc³, if that is stated."""
        if _P_WITH_H.search(self._text):
            return True
        return False if re.search(r"mpc\)?\s*\^?3", self._text) else None

    @property
    def says_delta2(self) -> bool:
        pattern = r"(?:delta|δ|del) ?\^?(?:2|sq)|dimensionless|k\^?3[ *]*p"
        return bool(re.search(pattern, self._text))

    @property
    def says_nonlinear(self) -> bool:
        pattern = r"(?<!no )(?<!not )(?<!without )(?:non[- ]?linear|halofit|hmcode|\bpk? ?nl\b)"
        return bool(re.search(rf"{pattern}(?!\s*[=:]\s*(?:0|no|f|off))", self._text))

    @property
    def cosmology(self) -> dict[str, float]:
        """The parameters that are stated, by their config keys."""
        found = {}
        for key, name in _PARAMETERS.items():
            if match := re.search(rf"(?<![a-z/])(?<![a-z] ){name} ?[=:] ?{_NUMBER}", self._text):
                found[key] = _value(match[1])
        if found.get("h", 0) > 10:  # it is H0
            found["h"] /= 100
        return found

    def titles(self, width: int) -> list[str]:
        """Return CLASS's numbered titles, however many, or else `width` titles, in lower case."""
        for line in reversed(list(self._above.values())):
            numbered = re.findall(r"(?<!\S)\"?\d+:(-?[a-z]\S*)", line.lower())
            if len(numbered) > 1:
                return [title.strip('",;') for title in numbered]
            numbered = re.findall(r"[,;]\"?\d+:(-?[a-z][^\s,;]*)", line.lower())
            if len(numbered) > 1:  # a spreadsheet saved them, and no delimiter precedes the first
                return ["k", *(title.strip('"') for title in numbered)]
        _, titles = find_titles(self._above, width, _split_titles, lambda words: words[0][0] == "k")
        return titles
