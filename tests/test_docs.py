"""The examples in the docstrings, the manual and docs/examples all run."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, in_the_sweep

import spcg

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [found.name for found in pkgutil.walk_packages(spcg.__path__, "spcg.")]


def test_docstrings():
    options = {"extraglobs": {"np": np, "spcg": spcg}, "optionflags": doctest.ELLIPSIS}
    results = [doctest.testmod(importlib.import_module(name), **options) for name in MODULES]
    assert sum(result.attempted for result in results) > 25
    assert not any(result.failed for result in results)


def test_the_manuals_python_blocks(capsys):
    for page in PAGES:
        namespace = {"np": np, "spcg": spcg} if page.name != "README.md" else {}
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(block, namespace)
    assert "R²" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize("name", ["disk", *in_the_sweep("flights", "cluster")])
def test_examples(name):
    command = [sys.executable, ROOT / f"docs/examples/{name}.py"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"distance.*?: ([\d.]+)", output)[1]) <= (
        1e-4 if name == "flights" else 5
    )
