"""Ctrl-C, and a request to terminate, during a run."""

import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def interruptible() -> Iterator[None]:
    """Raises KeyboardInterrupt at the end, if Ctrl-C was pressed or the process was told to terminate.

    Dagster, Polars and DuckDB each turn the signal into an error of their own, which would pass for the plant's.
    Whichever handler they install, Python notes the signal on the wake-up socket.
    """
    if threading.current_thread() is not threading.main_thread():  # no other thread gets signals
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)
            with suppress(BlockingIOError):
                if {signal.SIGINT, signal.SIGTERM} & set(reader.recv(4096)):
                    raise KeyboardInterrupt


@contextmanager
def terminating_as_ctrl_c() -> Iterator[None]:
    """A request to terminate raises KeyboardInterrupt, so that the command stops its workers and says so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
