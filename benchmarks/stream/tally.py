"""How a peer tells its benchmark what it has done, and what that has cost."""

import time

_EVERY_S = 0.2
_WORD = "answered"


class Tally:
    """Prints the number of samples so far and the process's CPU time, a few times a second."""

    def __init__(self) -> None:
        self._samples, self._told_s = 0, 0.0

    def add(self, samples: int) -> None:
        self._samples += samples
        if (now_s := time.monotonic()) >= self._told_s + _EVERY_S:
            self._told_s = now_s
            print(f"{_WORD} {self._samples} {time.process_time()}", flush=True)


def tallies(log: str) -> list[tuple[int, float]]:
    """Each count of samples in a peer's output, with the CPU time until then."""
    lines = (line.split() for line in log.split("\n")[:-1] if _WORD in line)
    return [(int(words[-2]), float(words[-1])) for words in lines]
