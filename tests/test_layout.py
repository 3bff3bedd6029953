"""The package's own rules, and the manual's examples."""

import ast
import graphlib
import re
import shlex
import subprocess
import sys
from functools import cache

import pytest
from helpers import ROOT

from coca_mpi.cli.arguments import parse
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import load_config
from coca_mpi.research.training.recipe import load_recipe

LAYERS = [
    {"errors", "version"},
    {"parallel", "kernels", "config"},
    {"cosmology", "mesh"},
    {"initial", "emulator", "gravity", "dynamics", "analysis", "io", "catalogues", "sky"},
    {"output"},
    {"assembly"},
    {"modes"},
    {"checks"},
    {"simulation"},
    {"gradients", "suites"},
    {"training", "calibration", "validation", "benchmarks", "planning"},
    {"cli", "__init__", "__main__"},
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in (ROOT / "coca_mpi").rglob("*.py")
}


@cache
def imports(module):
    """Wherever they stand, in a function or for types alone."""
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
    return found


def room(module):
    """The subpackage that holds a module. Each of those under `research` counts apart."""
    _, package, *rest = module.split(".")
    return rest[0] if package == "research" else package


def test_imports_point_one_way_and_make_no_circle():
    level = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    modules = {module: imports(module) & SOURCES.keys() for module in SOURCES}
    assert not [(a, b) for a in modules for b in modules[a] if level[room(b)] > level[room(a)]]
    rooms = {
        name: {room(b) for a in modules if room(a) == name for b in modules[a]} - {name}
        for name in level
    }
    for graph in (modules, rooms):
        graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


@pytest.mark.parametrize(
    ("library", "rooms"),
    [
        ("mpi4py", {"parallel"}),
        ("torch", {"emulator", "training", "calibration", "gradients"}),
        ("jax", {"benchmarks", "gradients"}),
    ],
)
def test_heavy_libraries_keep_to_their_rooms(library, rooms):
    assert {room(module) for module in SOURCES if library in imports(module)} == rooms


def test_only_the_config_and_one_choice_read_the_mode():
    readers = {
        name for name, text in SOURCES.items() if re.search(r"(config\.tiling|self)\.mode\b", text)
    }
    assert readers == {"coca_mpi.config.schema", "coca_mpi.modes.choice"}


def test_every_system_comes_from_one_assembly():
    makers = {name for name, text in SOURCES.items() if re.search(r"(?<!class )\bSystem\(", text)}
    assert makers == {"coca_mpi.assembly.start"}


def test_one_name_means_one_class():
    source = "".join(SOURCES.values())
    names = re.findall(r"^class ([A-Z]\w*)", source, re.MULTILINE)
    assert not {name for name in names if names.count(name) > 1}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_work(page, cli, tmp_path):
    """Blocks marked `sh` are run, on one rank. Those marked `bash` take long, and are parsed.

    A Python block that starts with a file's name, as a comment, is also saved as that file.
    """
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        (load_recipe if "[training]" in text else load_config)(tmp_path / "example.toml")
    namespace = {}
    for language, text in re.findall(r"```(sh|bash|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            if named := re.match(r"# (\w+\.py)\n", text):
                (tmp_path / named[1]).write_text(text)
            exec(text, namespace)
            continue
        for line in text.replace("\\\n", " ").splitlines():
            if match := re.search(r"(?:coca-mpi|-m coca_mpi)\b([^>]*)", line):
                words = shlex.split(match[1], comments=True)
                assert parse(words) and (language == "bash" or cli(*words)[0] == 0), line
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        titles = (
            re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE) if anchor else [""]
        )
        assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles], (
            anchor
        )


def test_the_manual_names_every_key():
    text = (ROOT / "docs/config.md").read_text() + (ROOT / "docs/training.md").read_text()
    keys = {key for section in as_tables(load_recipe(None)).values() for key in section}
    assert not [key for key in keys if f"`{key}`" not in text]


def test_every_parallel_test_is_marked_to_run_on_several_ranks():
    for path in (ROOT / "tests/mpi").glob("test_*.py"):
        assert "pytestmark = pytest.mark.mpi" in path.read_text(), path


def test_thread_pools_are_sized_before_numpy_loads():
    code = "import sys, coca_mpi.cli.process; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
