"""The package's own rules, and the manual's examples."""

import ast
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
from coca_mpi.training.recipe import load_recipe

LAYERS = [
    {"errors", "version"},
    {"parallel", "kernels", "config"},
    {"cosmology", "mesh"},
    {"initial", "emulator", "gravity", "dynamics", "analysis", "io"},
    {"output"},
    {"simulation"},
    {"training", "calibration", "validation", "benchmarks", "planning"},
    {"torch_function", "jax_function"},
    {"cli", "__init__", "__main__"},
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@cache
def imports():
    return list(_imports())


def _imports():
    for path in (ROOT / "coca_mpi").rglob("*.py"):
        package = path.relative_to(ROOT / "coca_mpi").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                for name in (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                ):
                    yield package, name.split(".")


def test_imports_point_one_way():
    level = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    edges = {
        (package, name[1])
        for package, name in imports()
        if name[0] == "coca_mpi" and name[1] != package
    }
    assert not [(a, b) for a, b in edges if level[b] > level[a] or (b, a) in edges]
    assert {package for package, name in imports() if name[0] == "mpi4py"} == {"parallel"}
    with_torch = {package for package, name in imports() if name[0] == "torch"}
    assert with_torch <= {"emulator", "training", "calibration", "torch_function"}
    with_jax = {package for package, name in imports() if name[0] == "jax"}
    assert with_jax == {"benchmarks", "jax_function"}


def test_one_name_means_one_class():
    source = "".join(path.read_text() for path in (ROOT / "coca_mpi").rglob("*.py"))
    names = re.findall(r"^class ([A-Z]\w*)", source, re.MULTILINE)
    assert not {name for name in names if names.count(name) > 1}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_work(page, cli, tmp_path):
    """Blocks marked `sh` are run, on one rank. Those marked `bash` take long, and are parsed."""
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    for text in blocks(page, "toml"):
        (tmp_path / "example.toml").write_text(text)
        (load_recipe if "[training]" in text else load_config)(tmp_path / "example.toml")
    namespace = {}
    for language, text in re.findall(r"```(sh|bash|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            if page.name != "galaxies.md":  # which has a test of its own
                exec(text, namespace)
            continue
        for line in text.replace("\\\n", " ").splitlines():
            if match := re.search(r"(?:coca-mpi|-m coca_mpi)\b([^>]*)", line):
                words = shlex.split(match[1], comments=True)
                assert parse(words) and (language == "bash" or cli(*words)[0] == 0), line
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_manual_names_every_key():
    text = (ROOT / "docs/config.md").read_text() + (ROOT / "docs/training.md").read_text()
    keys = {key for section in as_tables(load_recipe(None)).values() for key in section}
    assert not [key for key in keys if f"`{key}`" not in text]


def test_thread_pools_are_sized_before_numpy_loads():
    code = "import sys, coca_mpi.cli.process; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
