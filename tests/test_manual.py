"""The manual's code runs, its links lead somewhere, and what it says of the package holds."""

import ast
import re

import pytest
from launch import ROOT

import pdecontrol as pc
from pdecontrol.cli import arguments
from pdecontrol.solvers import methods

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page].read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)])
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(methods, "METHODS", dict(methods.METHODS))
    names = {}
    exec(compile(code(page), page, "exec"), names)
    if page == "README.md":
        assert names["result"].objective == pytest.approx(0.1100991820032, rel=1e-7)


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower().replace("-", " ")


def test_public_names_are_documented():
    text = PAGES["api.md"].read_text()
    assert [name for name in [*pc.__all__, *pc.Status] if f"`{name}`" not in text] == []
    assert all(getattr(pc, name) for name in pc.__all__)
    assert set(arguments.METHODS) == set(methods.OPTIONS)


def imports(folder):
    """Absolute names, for each file."""
    for path in (ROOT / folder).rglob("*.py"):
        package = ["pdecontrol", *path.relative_to(ROOT).parts[folder.startswith("control") : -1]]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else []
                yield ".".join([*base, node.module or ""]).rstrip(".")


# Each may import those before it.
LAYERS = [
    "linear",
    "forms",
    "unknowns",
    "compiled",
    "discrete",
    "storage",
    "output",
    "design",
    "inference",
    "interface",
]


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("control/*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("solvers", r"dolfinx|ufl|basix|petsc4py|pdecontrol(?!\.solvers)"),
        ("control", r"pdecontrol\.(cli|problems)"),
        ("control/linear", r"dolfinx|ufl|basix"),
        *(
            (f"control/{layer}", rf"pdecontrol\.({'|'.join(LAYERS[index + 1 :])})")
            for index, layer in enumerate(LAYERS[:-1])
        ),
        ("problems", r"pdecontrol\.(?!problems)"),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    names = set(imports(folder))
    assert names
    assert [name for name in names if re.match(forbidden, name)] == []
