"""Follows the tutorials as a reader would, and compares what each command prints with what the page shows.

A block headed `console` holds commands, each after `$ `, with their output. There, `…` stands for lines left out.
A block with a `title` is a file that the reader writes.
"""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
TUTORIALS = [DOCS / f"tutorial-{name}.md" for name in ("capacity-test", "fleet", "own-asset")]
DEMO = "pvfleet demo"
_LEFT_OUT = "…"
_PROGRAMS = {"pvfleet": [sys.executable, "-m", "pvfleet"], "python": [sys.executable]}
_BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r'^\$ ((?:[^"\n]|"[^"]*")+)\n((?:(?!\$ ).*\n)*)', re.MULTILINE)


@dataclass(frozen=True)
class Command:
    text: str
    shown: str
    printed: str

    @property
    def prints_what_is_shown(self) -> bool:
        lines = (".*" if line == _LEFT_OUT else re.escape(f"{line}\n") for line in self.shown.splitlines())
        return bool(re.fullmatch("".join(lines), self.printed, re.DOTALL))


def run(command: str, folder: Path) -> str:
    """What it prints, with paths from the folder on and no blanks at the ends of lines. Raises if it fails."""
    program, *arguments = shlex.split(command)
    result = subprocess.run(
        [*_PROGRAMS[program], *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        check=False,
    )
    if result.returncode:
        raise RuntimeError(f"{command} failed:\n{result.stdout}")
    printed = result.stdout.replace(f"{folder.resolve()}{os.sep}", "")
    return "".join(f"{line.rstrip()}\n" for line in printed.splitlines())


def follow(page: Path, folder: Path, demo_output: str) -> Iterator[Command]:
    """The demo has run in the folder already, since all tutorials share it."""
    for language, file, content in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            (folder / file).write_text(content, encoding="utf-8")
        for command, shown in _COMMAND.findall(content) if language == "console" else ():
            yield Command(command, shown, demo_output if command == DEMO else run(command, folder))


def refresh(page: Path, folder: Path, demo_output: str) -> None:
    """Puts today's output into the page. Where lines were left out, it prints the output to choose from."""
    text = page.read_text(encoding="utf-8")
    for command in (command for command in follow(page, folder, demo_output) if not command.prints_what_is_shown):
        if _LEFT_OUT in command.shown.splitlines():
            print(f"{page.name}: {command.text} now prints:\n{command.printed}")
        else:
            text = text.replace(f"$ {command.text}\n{command.shown}", f"$ {command.text}\n{command.printed}", 1)
    page.write_text(text, encoding="utf-8")
