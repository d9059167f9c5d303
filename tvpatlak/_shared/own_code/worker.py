"""A process that makes calls of a user's code, one at a time, for the process that started it."""

import faulthandler
import linecache
import os
import pickle
import select
import signal
import sys


def serve() -> None:
    """Requests come on standard input, and replies leave where standard output led. What is printed goes to the log."""
    if os.name == "posix":
        _start_watchdog()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable(all_threads=False)

    sys.path[:], script, cells = pickle.load(requests)
    linecache.cache.update(cells)
    if script:  # a pool of the user's imports it again, to find their functions
        sys.modules["__main__"].__file__ = script
    from tvpatlak._shared.own_code.calls import Caller

    call = Caller()
    while requests.peek(1):
        pickle.dump(call(pickle.load(requests)), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


def _start_watchdog() -> None:
    """It ends the worker and all that the worker started, once either side has gone, however that happened.

    It is a process, since a thread could not run while compiled code holds the interpreter.
    """
    worker = os.getpid()
    if os.fork() == 0:
        os.close(1)
        hang_up = select.poll()
        hang_up.register(0, select.POLLHUP)
        while os.getppid() == worker and not hang_up.poll(200):
            pass
        os.killpg(0, signal.SIGKILL)
