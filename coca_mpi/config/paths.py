"""The paths of a config: their environment variables, and a table's FILE:COLUMN."""

import os
import re

from coca_mpi.errors import InputError

# $$, $NAME, ${anything}, and Windows' %NAME% at the start.
_VARIABLE = re.compile(r"\$\$|\$([A-Za-z_]\w*)|\$\{([^}]*)\}?|^%([A-Za-z_]\w*)%", re.ASCII)


def expanded(path: str) -> str:
    """Replace the variables in `path`. One that is unset or empty is an InputError."""

    def value_of(match: re.Match[str]) -> str:
        if match[0] == "$$":
            return "$"
        name = match[1] or match[2] or match[3] or ""
        if value := os.environ.get(name):
            return value
        folder = path[: match.end()] + path[match.end() :].partition("/")[0]
        if os.path.isabs(folder) and os.path.exists(folder):
            return match[0]  # a real name, as when the working folder has a $ in it
        if not name.isidentifier():
            raise InputError(f"only $NAME and ${{NAME}} are expanded, not {match[0][:100]!r}")
        state = "empty" if name in os.environ else "not set"
        raise InputError(f"the environment variable {name} is {state}; a plain $ is written $$")

    if re.match(r"[A-Za-z]:\\", path):
        raise InputError(f"{path[:100]!r} is a Windows path; give its place on this machine")
    return _VARIABLE.sub(value_of, path)


def split_column(text: str) -> tuple[str, str | None]:
    """Split FILE:COLUMN into the file and the column, which is None if there is none.

    A colon in a folder's name, or in the name of a file that exists, belongs to the path.
    """
    path, _, column = text.rpartition(":")
    if not path or not column or "/" in column or os.path.exists(text):
        return text, None
    return path, column
