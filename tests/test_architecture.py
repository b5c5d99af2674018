import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def levels(prefix):
    """Each name in the page's table for `fconn/` or `fconn/io/`, with its row."""
    page = (ROOT / "docs/architecture.md").read_text()
    table = page.split(f"| place in `fconn/{prefix}` |")[1].split("\n\n")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    return {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


@pytest.mark.parametrize("prefix", ["", "io/"])
def test_imports_point_only_up_the_documented_table(prefix):
    level, folder = levels(prefix), ROOT / "fconn" / prefix
    package = folder.relative_to(ROOT).parts
    for path in set(folder.rglob("*.py")) - set(folder.glob("_*.py")):
        own = level[path.relative_to(folder).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            module = tuple(node.module.split(".")) if isinstance(node, ast.ImportFrom) else ()
            if module[: len(package)] == package:
                targets = module[len(package) :][:1] or [alias.name for alias in node.names]
                assert all(level[target] <= own for target in targets), (path, targets)


def test_the_page_names_what_is_there():
    folders = {"": ROOT / "fconn", "io/": ROOT / "fconn/io"}
    for prefix, folder in folders.items():
        present = {
            path.stem for path in folder.glob("[!_.]*") if path.is_file() or any(path.glob("*.py"))
        }
        assert set(levels(prefix)) == present - {"py"}


def test_formats_know_no_pipeline():
    names = re.compile("fMRIPrep|XCP-D|giga_connectome|DPABI|CONN|HCP|SPM")
    assert not [
        p.name for p in (ROOT / "fconn/io/formats").glob("*.py") if names.search(p.read_text())
    ]
