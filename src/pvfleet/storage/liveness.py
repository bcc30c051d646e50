"""Whether any process still works on a run. The system frees a file's lock when its process dies, however it dies."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from filelock import FileLock, Timeout

from pvfleet.storage.store import Store


@contextmanager
def working_on(store: Store, run_id: str) -> Iterator[None]:
    path = store.path / "locks" / ".runs" / f"{run_id}.{uuid.uuid4().hex[:8]}"
    with ExitStack() as held:
        with suppress(OSError):  # the first step tells of a folder that cannot be written to
            path.parent.mkdir(parents=True, exist_ok=True)
            held.callback(path.unlink, missing_ok=True)
            held.enter_context(FileLock(path))
        yield


def is_worked_on(store: Store, run_id: str) -> bool:
    for path in list(store.path.glob(f"locks/.runs/{run_id}.*")):
        try:
            with FileLock(path, timeout=0):
                pass
        except Timeout:
            return True
        path.unlink(missing_ok=True)
    return False
