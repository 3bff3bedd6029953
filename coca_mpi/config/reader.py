"""Reads a TOML file, a mapping and `--set` options into checked sections."""

import dataclasses
import os
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast, get_type_hints

from coca_mpi.config import abacus_hod, hints, limits
from coca_mpi.config.syntax import JsonDict, as_typed, parse_document, unquoted
from coca_mpi.config.text import read_text
from coca_mpi.config.tracers import GalaxyOptions
from coca_mpi.config.values import Kind, number
from coca_mpi.errors import InputError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Source = str | os.PathLike[str] | Mapping[str, object] | None
T = TypeVar("T")
_TRACERS = "tracers"  # the field that holds the sections tracers.NAME
_TRACER_NAME = re.compile(r"[A-Za-z][\w-]{0,31}", re.ASCII)
_ANY_PARAMETER = number(-100, 100)  # of AbacusHOD, before it is converted


class ConfigLayer(NamedTuple):
    """The tables from one source, the folder that their paths start from, and a file's lines."""

    tables: Mapping[str, object]
    folder: Path
    lines: Sequence[str] = ()

    def place_of(self, key: str, value: object) -> str:
        """Quote for a message the line that sets `key`, if only one can be meant."""
        found = [
            f" (line {number}: {line.strip()[:100]!r})"
            for number, line in enumerate(self.lines, 1)
            if canonical(line.partition("=")[0]) == key and str(value) in line
        ]
        return found[0] if len(found) == 1 else ""


class _Given(NamedTuple):
    """A key's value as it was given, maybe as that of one of AbacusHOD's parameters."""

    value: object
    layer: ConfigLayer
    parameter: str | None = None


def _read_file(path: Path) -> ConfigLayer:
    text = read_text(path, "config", limits.CONFIG_BYTES)
    lines = text.split("\n")
    try:
        return ConfigLayer(parse_document(text), path.absolute().parent, lines)
    except (ValueError, RecursionError) as error:
        line = ""
        if place := re.search(r"at line (\d+)", str(error)):
            line = lines[min(int(place[1]), len(lines)) - 1].strip()[:100]
        quoted = f": {line!r}{hints.for_line(line)}" if line else ""
        raise InputError(f"the config {path} is not valid TOML. {error}{quoted}") from None


def _read_override(option: str, known: list[str]) -> ConfigLayer:
    name, equals, text = option.partition("=")
    section, dot, key = name.strip().partition(".")
    if canonical(section) == _TRACERS:
        section, dot, key = name.strip().rpartition(".")
    if not (equals and dot):
        hint = f"; {hints.for_key(canonical(name), text, known)}" if equals else ""
        raise InputError(f"--set takes section.key=VALUE, not {option!r}{hint}")
    return ConfigLayer({section: {key: unquoted(text)}}, Path.cwd())


def _unknown(name: str, value: object, known: list[str]) -> InputError:
    return InputError(f"unknown config key {name[:100]!r}; {hints.for_key(name, value, known)}")


def _converted(name: str, kind: Kind, value: object, layer: ConfigLayer) -> object:
    try:
        converted = kind.convert(value, layer.folder)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (ValueError, OverflowError, OSError):
        place = layer.place_of(name.rpartition(".")[2], value)
        meant = as_typed(value)
        if isinstance(meant, float):
            meant = float(meant)  # NumPy's would show its type
        shown = reprlib.repr(meant if isinstance(meant, int | float | list) else value)
        hint = hints.for_value(name, meant)
        raise InputError(f"{name} must be {kind.expected}, not {shown}{place}{hint}") from None
    if layer.lines and isinstance(converted, str) and re.search(r"[\b\t\n\f\r]", str(value)):
        raise InputError(f"{name} reads as {reprlib.repr(value)}; {hints.BACKSLASH}")
    return converted


def canonical(name: object) -> str:
    """Return the one spelling of a section, a key or a tracer's name."""
    return str(name).strip().lower().replace("-", "_")


def _kinds_in(section: str, options: type) -> dict[str, Kind]:
    return {f"{section}.{each.name}": each.metadata["kind"] for each in dataclasses.fields(options)}


@cache
def _fixed_sections(schema: type) -> dict[str, type]:
    return {name: hint for name, hint in get_type_hints(schema).items() if name != _TRACERS}


@cache
def kinds_of(schema: type) -> dict[str, Kind]:
    """Return the kind of each key of a dataclass of sections, by section.key, but for tracers'."""
    kinds = {}
    for section, options in _fixed_sections(schema).items():
        kinds.update(_kinds_in(section, options))
    return kinds


def kind_of(schema: type, name: str) -> Kind:
    """Return the kind of one key, which may be a tracer's. Raises KeyError if there is none."""
    section = name.rpartition(".")[0]
    is_tracer = section.startswith(f"{_TRACERS}.")
    return (_kinds_in(section, GalaxyOptions) if is_tracer else kinds_of(schema))[name]


def read_sections(
    schema: type[T],
    source: Source,
    overrides: Sequence[str] = (),
    defaults: Mapping[str, object] | None = None,
) -> T:
    """Fill a dataclass of sections. Paths are relative to the file, or else the working folder."""
    return filled(schema, layers_of(schema, source, overrides, defaults))


def layers_of(
    schema: type, source: Source, overrides: Sequence[str], defaults: Mapping[str, object] | None
) -> list[ConfigLayer]:
    """Return the `defaults`, the `source` and each of the `overrides` as layers, in that order."""
    layers = [ConfigLayer(defaults or {}, Path.cwd())]
    if isinstance(source, Mapping):
        layers.append(ConfigLayer(source, Path.cwd()))
    elif isinstance(source, str | os.PathLike):
        layers.append(_read_file(Path(source)))
    elif source is not None:
        raise InputError(f"a config is a path or a dict of sections, not {reprlib.repr(source)}")
    return layers + [_read_override(option, list(kinds_of(schema))) for option in overrides]


def _tracer_section(name: object, keys: object, spellings: dict[str, str]) -> str:
    """Return the section of a tracer, as its name was first spelt, and add that to `spellings`."""
    name = str(name).strip()
    if not isinstance(keys, Mapping):
        raise InputError(
            f"{_TRACERS}.{name[:100]} is no key: a tracer's keys follow its name, as in "
            f"[{_TRACERS}.lrg] or {_TRACERS}.lrg.alpha"
        )
    if not _TRACER_NAME.fullmatch(name):
        raise InputError(
            f"{name[:100]!r} cannot name a tracer's files: use up to 32 letters, digits, _ and -, "
            "starting with a letter"
        )
    return f"{_TRACERS}.{spellings.setdefault(canonical(name), name)}"


def _tables_in(layer: ConfigLayer, spellings: dict[str, str]) -> Iterator[tuple[str, object]]:
    """Yield each section's name and its table. Each tracer is a section, called tracers.NAME."""
    for title, table in layer.tables.items():
        group, dot, name = str(title).partition(".")
        if canonical(group) != _TRACERS:
            yield canonical(title), table
        elif dot:
            yield _tracer_section(name, table, spellings), table
        elif isinstance(table, Mapping):
            for name, keys in table.items():
                yield _tracer_section(name, keys, spellings), keys
        else:
            raise InputError(f"{_TRACERS} holds sections: write [{_TRACERS}.lrg] above their keys")


def _is_switched_off(section: str, key: str, value: object) -> bool:
    """Tell whether a key is one of AbacusHOD's that we lack. It is refused unless it is 0."""
    for pattern, physics in abacus_hod.LACKING.items():
        if re.fullmatch(pattern, key.replace("_", "")):
            if as_typed(value) != 0:
                raise InputError(f"{section}.{key} asks for {physics}, which is not simulated")
            return True
    return False


def _keys_in(
    section: str, table: Mapping[str, object], layer: ConfigLayer, of_tracer: bool
) -> Iterator[tuple[str, _Given]]:
    """Yield each section.key of a table, and its value. A tracer's may have AbacusHOD's names."""
    for typed, value in table.items():
        key = canonical(typed)
        if of_tracer and (parameter := abacus_hod.parameter_named(key)):
            yield (
                f"{section}.{abacus_hod.PARAMETERS[parameter][0]}",
                _Given(value, layer, parameter),
            )
        elif not (of_tracer and _is_switched_off(section, key, value)):
            yield f"{section}.{key}", _Given(value, layer)


def _value_of(name: str, given: Mapping[str, _Given], kinds: Mapping[str, Kind]) -> object:
    """Return a given key's checked value, or None if it was given as None."""
    value, layer, parameter = given[name]
    if value is None:
        return None
    if parameter is None:
        return _converted(name, kinds[name], value, layer)
    section = name.rpartition(".")[0]
    theirs = cast(float, _converted(f"{section}.{parameter}", _ANY_PARAMETER, value, layer))
    log_m_cut = None
    if parameter == "kappa" and f"{section}.log_m_min" in given:
        log_m_cut = cast(float | None, _value_of(f"{section}.log_m_min", given, kinds))
    try:
        ours = abacus_hod.key_value(parameter, theirs, log_m_cut)
    except InputError as error:
        raise InputError(f"{section}: {error}") from None
    return _converted(f"{name}, from {parameter},", kinds[name], ours, layer)


def filled(schema: type[T], layers: Sequence[ConfigLayer]) -> T:
    """Fill a dataclass of sections. A later layer's value replaces an earlier one's."""
    sections = dict(_fixed_sections(cast(type, schema)))
    kinds = dict(kinds_of(cast(type, schema)))
    spellings: dict[str, str] = {}
    given: dict[str, _Given] = {}
    for layer in layers:
        seen = set()
        for section, table in _tables_in(layer, spellings):
            if section.startswith(f"{_TRACERS}."):
                sections[section] = GalaxyOptions
                kinds.update(_kinds_in(section, GalaxyOptions))
            if not isinstance(table, Mapping):
                if section not in sections:
                    raise _unknown(section, table, list(kinds))
                message = f"{section} is a section: write [{section}] above its keys"
                hint = hints.by_meaning(section, table)
                raise InputError(f"{message}; {hint}" if hint else message)
            if not table and section not in sections:
                raise InputError(
                    f"unknown config section {section[:100]!r}; there are {', '.join(sections)}"
                )
            of_tracer = sections.get(section) is GalaxyOptions
            for name, entry in _keys_in(section, table, layer, of_tracer):
                if name not in kinds:
                    raise _unknown(name, entry.value, list(kinds))
                if name in seen:
                    parameter = entry.parameter or given[name].parameter
                    also = f", once as {parameter}" if parameter else ""
                    raise InputError(f"{name} is given twice{also}")
                seen.add(name)
                given[name] = entry

    values: dict[str, JsonDict] = {section: {} for section in sections}
    for name in given:
        section, _, key = name.rpartition(".")
        if (value := _value_of(name, given, kinds)) is not None:
            values[section][key] = value
    arguments = {section: sections[section](**keys) for section, keys in values.items()}
    if spellings:
        arguments[_TRACERS] = {
            name: arguments.pop(f"{_TRACERS}.{name}") for name in spellings.values()
        }
    return schema(**arguments)


def as_tables(config: "DataclassInstance") -> dict[str, JsonDict]:
    """Return a config's sections as plain dicts and lists, ready for JSON and for reading again.

    Each tracer is a section of its own, called tracers.NAME.
    """
    sections = dataclasses.asdict(config)
    for name, keys in sections.pop(_TRACERS, {}).items():
        sections[f"{_TRACERS}.{name}"] = keys
    return {
        section: {key: list(v) if isinstance(v, tuple) else v for key, v in keys.items()}
        for section, keys in sections.items()
    }
