"""Telling how far a reconstruction has got, and how long it has left."""

import dataclasses
import math
import sys
import time

from jaxsplit.ct.reconstruct.settings import Settings


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a `progress` function is given: once before the first step, and after every few.

    Attributes:
        settings: Those of the run. While the weight is being searched, it is still "auto".
        remarks: All so far.
        slices: How many this process has to solve.
        slices_done: How many of them are finished.
        steps: The steps taken in the present block of slices.
        error: The largest there of what the stopping rule compares with `settle` or `tol`.
        seconds_left: An estimate, or None while there is nothing to base one on.
    """

    settings: Settings
    remarks: tuple[str, ...]
    slices: int = 0
    slices_done: int = 0
    steps: int = 0
    error: float = math.inf
    seconds_left: float | None = None

    def __str__(self) -> str:
        from tqdm import tqdm

        parts = [f"step {self.steps}", f"{error_name(self.settings)} {self.error:.1e}"]
        if self.slices_done:
            parts.insert(0, f"{self.slices_done} of {self.slices} slices done")
        if self.seconds_left is not None:
            parts.append(f"about {tqdm.format_interval(self.seconds_left)} left")
        return ", ".join(parts)


def error_name(settings: Settings) -> str:
    """What the stopping rule measures."""
    return "change" if settings.tol is None else "residual"


def steps_foreseen(curve: list[list[float]], settings: Settings) -> float:
    """Where a solve should stop, if its error goes on falling as a power of the steps."""
    limit, most = settings.settle or settings.tol, settings.max_steps or math.inf
    (early, before), (late, now) = curve[(len(curve) - 1) // 2], curve[-1]
    if not limit:
        return most
    if now <= limit:
        return late
    # Errors hardly fall at first. None of the methods ends up slower than 1/steps.
    falls = math.log(before / now) / math.log(late / early) if before > now else 0
    return min(most, late * (now / limit) ** (1 / max(falls, 1)))


class Clock:
    """The time left, from the time per step and the length of the blocks so far."""

    def __init__(self) -> None:
        self._first_tick: float | None = None
        self._steps = 0
        self._lengths: list[int] = []

    def tick(self, steps: int) -> None:
        """Count a piece of steps. The first is left out, since it includes compilation."""
        if self._first_tick is None:
            self._first_tick = time.monotonic()
        else:
            self._steps += steps

    def end_block(self, steps: int) -> None:
        """Note how many steps a block took."""
        self._lengths.append(steps)

    def seconds_left(self, taken: int, foreseen: float, later_blocks: int) -> float | None:
        """For the rest of this block, and for those that follow."""
        if self._first_tick is None or not self._steps:
            return None
        usual = sum(self._lengths) / len(self._lengths) if self._lengths else foreseen
        steps = (usual if self._lengths and usual > taken else foreseen) - taken
        return (steps + later_blocks * usual) * (time.monotonic() - self._first_tick) / self._steps


class StatusLine:
    """Shows progress on standard error: in place on a terminal, and once a minute in a log."""

    def __init__(self) -> None:
        from tqdm import tqdm

        pause = 0.1 if sys.stderr.isatty() else 60
        self._line = tqdm(
            bar_format="{desc}", leave=False, delay=pause, mininterval=pause, miniters=1
        )

    def __call__(self, progress: Progress) -> None:
        if progress.steps:
            self._line.set_description_str(str(progress), refresh=False)
            self._line.update()

    def close(self) -> None:
        """Clear the line."""
        self._line.close()
