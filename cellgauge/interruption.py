"""Run a command's coroutine so that Ctrl-C, SIGTERM and a closed terminal all let it clean up."""

import asyncio
import logging
import signal
from collections.abc import Coroutine
from typing import Any


def run_until_signal(work: Coroutine[Any, Any, object]) -> int:
    """Give 0 if the work came to its end, or else the exit status by which shells know the signal that stopped it."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it logs each retry; the commands say what is wrong once

    async def run() -> int:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)
        received: list[int] = []

        def stop(number: int, _: object) -> None:
            if not received:  # a second signal must not cut the cleaning up short
                received.append(number)
                loop.call_soon_threadsafe(task.cancel)

        numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
        wanted = [number for number in numbers if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN]
        before = {number: signal.signal(number, stop) for number in wanted}  # under nohup, SIGHUP stays ignored
        try:
            while not task.done():  # timed, because a signal that lands on another thread does not wake this one
                await asyncio.wait([task], timeout=0.2)
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        if received and task.cancelled():
            return 128 + received[0]
        task.result()
        return 0

    return asyncio.run(run())
