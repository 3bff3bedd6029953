"""What the text around a table's numbers says: units, redshift, cosmology and column titles."""

import re
import unicodedata
from collections.abc import Sequence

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
    """In lower case, without the marks of LaTeX, superscripts, quotes or underscores."""
    line = unicodedata.normalize("NFKC", line[:2000]).lower().replace("\u2212", "-")
    line = re.sub(r"\\(?:mathrm|rm|text|[,;! ])|[\\${}\"']", "", line).replace("**", "^")
    return re.sub(r"[\s_]+", " ", re.sub("megaparsecs?", "mpc", line))


def redshifts_in(text: str) -> list[float]:
    """Those that a header or a file's name states, as redshifts or as scale factors."""
    text = _ASIDES.sub(" ", "\n".join(map(_plain, text.split("\n"))))
    times = [a for a in map(_value, _SCALE_FACTOR.findall(text)) if 0 < a <= 1]
    stated = [*map(_value, _REDSHIFT.findall(text)), *(1 / a - 1 for a in times)]
    return list(dict.fromkeys(z for z in stated if z <= 1e4))


class TableHeader:
    """`above` is the text before the first row, and `among` that beside or below the rows."""

    def __init__(self, above: Sequence[str], among: Sequence[str] = ()) -> None:
        self._above = above
        self._text = _ASIDES.sub(" ", "\n".join(map(_plain, [*among, *above])))
        self.redshifts = redshifts_in("\n".join([*above, *among]))

    @property
    def k_units(self) -> set[str]:
        """Each of "h/Mpc", "1/Mpc" and "1/kpc" (with or without h) that is given for k."""
        rest, with_h = _K_WITH_H.subn(" ", self._text)
        found = {
            "h/Mpc": with_h,
            "1/Mpc": _K_WITHOUT_H.search(rest),
            "1/kpc": re.search(_INVERSE.format("kpc"), rest),
        }
        return {unit for unit, stated in found.items() if stated}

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
        found = {
            key: _value(match[1])
            for key, name in _PARAMETERS.items()
            if (match := re.search(rf"(?<![a-z/])(?<![a-z] ){name} ?[=:] ?{_NUMBER}", self._text))
        }
        if found.get("h", 0) > 10:
            found["h"] /= 100
        return found

    def titles(self, width: int) -> list[str]:
        """In lower case: CLASS's numbered ones, however many, or else a line of `width`."""
        for line in reversed(self._above):
            if len(numbered := re.findall(r"(?<!\S)\"?\d+:(-?[a-z]\S*)", line.lower())) > 1:
                return [title.strip('",;') for title in numbered]
            if len(numbered := re.findall(r"[,;]\"?\d+:(-?[a-z][^\s,;]*)", line.lower())) > 1:
                return ["k", *(title.strip('"') for title in numbered)]
        for line in reversed(self._above):
            words = re.findall(r'[^\s,;|"#%!]+', re.sub(r"\[.*?\]|\(.*?\)", "", line.lower()))
            if len(words) == width and words[0].startswith("k"):
                return words
        return []
