"""Draws every picture of the manual from the demo, and brings the tutorials' and the notebook's output up to date."""

import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbformat
from charts import Demo, draw_charts
from nbclient import NotebookClient
from playwright.sync_api import Page, sync_playwright
from tutorials import DEMO, DOCS, TUTORIALS, refresh, run

PICTURES, NOTEBOOK = DOCS / "pictures", DOCS.parent / "examples/capacity_test.ipynb"
_WIDTH = 1100


def executed_notebook(folder: Path) -> nbformat.NotebookNode:
    """Runs it as if `folder`, which holds the demo, were the checkout."""
    (examples := folder / "examples").mkdir(exist_ok=True)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    return NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": examples}}).execute()


def _shoot(page: Page, name: str, file: Path, height: int, heading: str | None = None) -> None:
    """From the top of the file, or from a heading."""
    page.goto(file.as_uri(), wait_until="networkidle")
    top = page.locator(f"#{heading}").evaluate("h => h.getBoundingClientRect().top + scrollY - 10") if heading else 0
    clip = {"x": 0, "y": top, "width": _WIDTH, "height": height}
    page.screenshot(path=PICTURES / f"{name}.png", clip=clip, full_page=True)


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def _dagster_ui(out: Path) -> Iterator[str]:
    """Gives its address once it is ready."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    command = [sys.executable, "-m", "pvfleet", "ui", "--out", out, "--port", str(port)]
    with subprocess.Popen(command) as service:
        try:
            while service.poll() is None and not _answers(port):
                time.sleep(1)
            yield f"http://127.0.0.1:{port}"
        finally:
            service.terminate()


def _shoot_lineage(page: Page, out: Path) -> None:
    with _dagster_ui(out) as address:
        page.set_viewport_size({"width": 1800, "height": 560})
        page.goto(f"{address}/assets/module_heat?view=lineage&lineageScope=upstream&lineageDepth=3")
        page.get_by_text("validated_scada").first.wait_for()
        page.wait_for_timeout(8000)  # the assets' states come one by one
        page.screenshot(path=PICTURES / "lineage.png")


def _follow_tutorials(folder: Path, printed: str) -> None:
    out = folder / "pvfleet-demo"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": _WIDTH, "height": 800})
        _shoot(page, "fleet-page", out / "reports/index.html", 760, "work-list")
        for tutorial in TUTORIALS:
            refresh(tutorial, folder, printed)
        _shoot(page, "preview", folder / "preview/piedmont.html", 660)
        _shoot(page, "test-report", folder / "results/reports/plants/piedmont/test-acceptance.html", 760)
        _shoot(page, "monthly-report", out / "reports/plants/sawgrass/month-2023-06.html", 610)
        _shoot(page, "own-section", out / "reports/plants/sawgrass/index.html", 230, "module-heat")
        _shoot_lineage(page, out)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        printed = run(DEMO, folder := Path(scratch))
        draw_charts(Demo(folder / "pvfleet-demo"), PICTURES)
        nbformat.write(executed_notebook(folder), NOTEBOOK)
        _follow_tutorials(folder, printed)


if __name__ == "__main__":
    main()
