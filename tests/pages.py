"""Reading a page of the manual as a list of blocks, and running them as a reader would.

docs/contributing.md states the conventions for writers.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import textwrap
import types
from pathlib import Path
from typing import NamedTuple

import pytest

BLOCK = re.compile(
    r"(?:^ *<!-- (?P<directive>recorded|not run|run as): (?P<argument>[^\n]*?) -->\n+)?"
    r'^(?P<indent> *)```(?P<language>\w*)(?: title="(?P<file>[^"]+)")?[^\n]*\n(?P<text>.*?)^(?P=indent)```',
    re.MULTILINE | re.DOTALL,
)
SHOWN_ONLY = ("text", "json", "")
SECONDS_FOR_A_BLOCK = 600


class Block(NamedTuple):
    line: int
    language: str
    file: str | None
    text: str
    directive: str | None
    argument: str | None


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            text.count("\n", 0, found.start("text")),
            found["language"],
            found["file"],
            textwrap.dedent(found["text"]),
            found["directive"],
            found["argument"],
        )
        for found in BLOCK.finditer(text)
    ]


def untested(page):
    """List the blocks that `run` would pass over without a stated reason, or write without using."""
    found, listed = [], blocks(page)
    for place, block in enumerate(listed):
        later = " ".join(each.text for each in listed[place + 1 :] if each.directive != "not run")
        if block.file:
            # A module is imported by its stem, and a package is installed by its folder.
            names = (block.file,) if block.file.endswith(".toml") else (block.file, Path(block.file).stem)
            if not any(name in later for name in (*names, *Path(block.file).parts[:-1])):
                found.append(f"line {block.line}: no later block uses {block.file}")
        elif block.language not in ("python", "sh", *SHOWN_ONLY) and block.directive != "not run":
            found.append(f'line {block.line}: give the {block.language} block a title="FILE", and use that file')
    return found


def run(page, monkeypatch):
    """Run a page's blocks in order, in the working folder."""
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    monkeypatch.syspath_prepend(Path.cwd())
    for block in blocks(page):
        if block.directive == "recorded":
            _copy_recorded(block.argument.split())
        if block.directive == "not run":
            continue
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            # The blank lines make a traceback point at the page's own line.
            exec(compile("\n" * block.line + block.text, str(page), "exec"), vars(main))
        elif block.language == "sh":
            _shell(block.argument if block.directive == "run as" else block.text, f"{page}:{block.line}")


def _copy_recorded(names):
    if not (folder := os.environ.get("PROBE_ESTIMATION_DATA")):
        pytest.skip("the rest of this page needs PROBE_ESTIMATION_DATA, the folder of recorded logs")
    for name in names:
        shutil.copyfile(Path(folder, name), Path(name).name)


def _shell(commands, where):
    for program in ("bash", *re.findall(r"^(\S*gcc) ", commands, re.MULTILINE)):
        if not shutil.which(program):
            pytest.skip(f"the rest of this page needs {program}")
    # What a page installs goes into its own folder, without the network, and not into the environment.
    installed = Path.cwd() / ".installed"
    environment = os.environ | {
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(installed), os.environ.get("PYTHONPATH")])),
        "PIP_TARGET": str(installed),
        "PIP_NO_INDEX": "1",
        "PIP_NO_DEPS": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this as the value of build isolation itself.
    }
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", commands],
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=SECONDS_FOR_A_BLOCK,
    )
    print(done.stdout, done.stderr)
    assert done.returncode == 0, f"{where} failed:\n{commands}\n{done.stderr}"
