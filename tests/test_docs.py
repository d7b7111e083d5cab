"""Every example in the manual runs, in the order of its page."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def marked(page):
    trains = re.search(r"^(torchrun|torchrisk learn) ", page.read_text(encoding="utf-8"), re.M)
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if trains else [])


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    torch.manual_seed(0)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, code in BLOCK.findall(text):
        if language == "python":
            if file := re.match(r"# (\w+\.py)\n", code):
                Path(file[1]).write_text(code)
            exec(compile(code, page.name, "exec"), names)
            continue
        if language == "text":  # what a program prints
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            if program == "torchrisk":
                status, _, errors = command(*arguments)
                assert status == 0, errors
            elif program == "torchrun":
                launcher = [
                    sys.executable,
                    "-m",
                    "torch.distributed.run",
                    "--standalone",
                    "--local-addr=127.0.0.1",
                ]
                subprocess.run([*launcher, *arguments], check=True, timeout=120)
            else:
                assert program in ("make", "pip")  # these run the tests, and are run by .ci/run
    for target in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"`[^`]*`", "", BLOCK.sub("", text))):
        assert (page.parent / target).exists(), target


def test_the_map_of_the_paper_names_real_code_and_tests():
    text = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    tests = "".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py")
    )
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / "torchrisk" / path).exists() or (ROOT / path).exists(), path
