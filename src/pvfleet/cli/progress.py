"""How far a run has come, and how long it will still take."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars

from pvfleet.assets.engine.fleet import PlantState
from pvfleet.cli.console import console, plain
from pvfleet.pipelines.runner import Progress

_MANY_PLANTS = 10


def _time_left(done: int, due: int, elapsed_seconds: float) -> str:
    """Assumes that the plants still to come take as long as those that are done."""
    minutes = math.ceil(elapsed_seconds / done * (due - done) / 60)
    if minutes <= 1:
        return "under a minute left"
    return f"about {minutes} min left" if minutes < 60 else f"about {minutes // 60} h {minutes % 60} min left"


@contextmanager
def shown_progress(jobs: int) -> Iterator[Progress]:
    """A line for each plant, which also suits a log file, and in a terminal a bar."""
    terminal, start = console(stderr=True), time.monotonic()
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=terminal, transient=True, disable=not terminal.is_terminal) as bar:
        task = bar.add_task("Checking", total=None)

        def started(due: int, current: int) -> None:
            nonlocal start
            start = time.monotonic()
            terminal.print(f"Running {due} plant(s); {current} up to date.")
            bar.update(task, description="Running", total=due)

        def finished(state: PlantState) -> None:
            bar.advance(task)
            done, due = int(bar.tasks[0].completed), int(bar.tasks[0].total or 0)
            line = f"  {state.id}: {'failed' if state.error else 'done'}"
            # The first plants also pay for starting the workers, and would make the estimate far too long.
            if due >= _MANY_PLANTS and 2 * jobs <= done < due:
                line += f" ({done} of {due}, {_time_left(done, due, time.monotonic() - start)})"
            terminal.print(plain(line, "red" if state.error else ""))

        yield Progress(started, finished, lambda: bar.update(task, description="Publishing"))
