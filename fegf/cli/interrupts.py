"""Makes SIGTERM, which batch systems, `timeout` and containers send, act like Ctrl-C."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

#: The seconds after which an interrupt that was swallowed comes again. Tuned: the callback has returned.
REPEAT_AFTER = 0.05


@contextmanager
def interruptible() -> Iterator[None]:
    """Either signal ends the block with `KeyboardInterrupt`, unless the host ignores or handles it.

    Compiled libraries that call back into Python may turn that exception into one of their own, or
    drop it. So any error that follows a signal counts as the interrupt, and a dropped one is sent again.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received = list[signal.Signals]()
    usual_hook = sys.unraisablehook

    def interrupt(number: int, _: Any) -> None:
        received.append(signal.Signals(number))
        raise KeyboardInterrupt

    def repeat_if_dropped(dropped: Any) -> None:
        if not (received and isinstance(dropped.exc_value, KeyboardInterrupt)):
            usual_hook(dropped)
            return
        timer = threading.Timer(REPEAT_AFTER, _thread.interrupt_main, [received[-1]])
        undo.callback(timer.cancel)
        timer.start()

    with ExitStack() as undo:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                undo.callback(signal.signal, number, signal.signal(number, interrupt))
        sys.unraisablehook = repeat_if_dropped
        undo.callback(setattr, sys, "unraisablehook", usual_hook)
        try:
            yield
        except Exception as error:
            if received:
                raise KeyboardInterrupt from error
            raise
