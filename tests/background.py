"""Work that goes on in a thread for as long as a `with` block lasts."""

import contextlib
import threading


@contextlib.contextmanager
def in_background(work):
    """`work` is given an Event, and must return soon after that is set."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(stop,))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
