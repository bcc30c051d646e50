"""A section of the manual, from which a test takes both its inputs and its expected figures."""

import re
from pathlib import Path

import polars as pl
import yaml

ROOT = Path(__file__).resolve().parents[2]


class Section:
    def __init__(self, page, heading=None):
        text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
        self.text = re.split(r"\n##+ ", text.split(f"# {heading}\n")[1] if heading else text)[0]

    def block(self, language):
        return re.search(rf"```{language}\n(.*?)```", self.text, re.DOTALL)[1]

    @property
    def settings(self):
        return yaml.safe_load(self.block("yaml"))

    def table(self, *names):
        """Its table, with these names for the columns. A column that begins with numbers becomes those."""
        lines = [line.strip("| ").split(" | ") for line in self.text.splitlines() if line.startswith("|")]
        cells = pl.DataFrame(lines[2:], names, orient="row")
        numbers = cells.select(pl.all().str.replace_all(",", "").str.extract(r"^([\d.]+)").cast(pl.Float64))
        return pl.DataFrame(numbers[name] if numbers[name].count() else cells[name] for name in names)

    def says(self, *phrases):
        text = " ".join(self.text.replace("−", "-").split())
        for phrase in phrases:
            assert re.search(rf"(?<![\d.,-]){re.escape(phrase)}(?!\d)", text), f"pvfleet gives: {phrase}"
