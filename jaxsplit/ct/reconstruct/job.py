"""Solving a process's slices, block after block, in a way that can be stopped and taken up."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np

import jaxsplit as js
from jaxsplit.ct.reconstruct import devices, iteration
from jaxsplit.ct.reconstruct.checkpoints import Checkpointer
from jaxsplit.ct.reconstruct.model import image_of
from jaxsplit.ct.reconstruct.output import Slices
from jaxsplit.ct.reconstruct.progress import Clock, Progress, steps_foreseen
from jaxsplit.ct.reconstruct.setup import Setup
from jaxsplit.ct.reconstruct.tally import Tally, checksum


class Job:
    """This process's part of a reconstruction.

    Each device solves a block of independent slices at a time, or all of them share one volume. A
    checkpoint holds the states of the present blocks; the slices before them are in the output.

    Attributes:
        blocks: The present blocks, each with the slices of the output that it gives.
        needs_slices: Whether the last checkpoint relies on the finished slices.
    """

    def __init__(self, setup: Setup, output: Slices, checkpointer: Checkpointer | None) -> None:
        self.setup, self.output, self.tally = setup, output, Tally()
        self.blocks: dict[range, iteration.Block] = {}
        self.needs_slices = False
        self._checkpointer, self._clock = checkpointer, Clock()
        self._saved: js.Checkpoint | None = None

    def resume(self) -> int | None:
        """Load the checkpoint, if there is one, and return the steps that it had reached."""
        if self._checkpointer is None or (saved := self._checkpointer.load()) is None:
            return None
        self._saved, self.tally = saved, Tally(**saved.notes["tally"])
        done, output = self.setup.own[: self.tally.slices], self.output
        if done and not (output.is_whole() and checksum(output, done) == self.tally.checksum):
            raise ValueError(
                f"{output.path}, which holds the finished slices of {self._checkpointer.path}, is "
                "missing or damaged; restore it, or remove the checkpoint to start afresh"
            )
        return saved.steps

    def solve(self, report: Callable[[Progress], object]) -> None:
        """Solve what is left, and store it."""
        model, settings = self.setup.model, self.setup.settings
        # An interrupt during a piece saves the state from before it, or with no checkpoint only x.
        advance = functools.partial(
            iteration.advance, model, settings=settings, in_place=not self._checkpointer
        )
        while self.tally.slices < len(self.setup.own):
            self.blocks = self._begin()
            while any(block.is_running(settings) for block in self.blocks.values()):
                before = self.steps
                pieces = (functools.partial(advance, block) for block in self.blocks.values())
                self.blocks = dict(zip(self.blocks, devices.in_background(*pieces), strict=True))
                self._clock.tick(self.steps - before)
                report(self._progress())
                if self._checkpointer and self._checkpointer.is_due():
                    self.save()
            self._finish()
        # Answer the `is_due` of processes that are still at work, or they would wait in vain.
        while devices.gather([False, False])[:, 0].any():
            pass

    @property
    def steps(self) -> int:
        """The steps taken in the present blocks."""
        return max((block.steps for block in self.blocks.values()), default=0)

    def save(self) -> None:
        """Write the checkpoint."""
        if self._checkpointer and self.blocks:
            self._checkpointer.save(list(self.blocks.values()), self.tally)
            self.needs_slices = self.tally.slices > 0

    def store(self) -> None:
        """Write the present blocks' latest iterates among the slices."""
        for indices, block in self.blocks.items():
            for shard in image_of(block.state.x).addressable_shards:
                first = (shard.index[0].start or 0) if self.setup.model.is_volume else indices.start
                images = self.setup.grid.cropped(np.asarray(shard.data))
                self.output.write(first, images[: len(indices)])

    def _begin(self) -> dict[range, iteration.Block]:
        """Put the next blocks on the devices, with the checkpoint's states if there are any."""
        before, self._saved = self._saved, None
        left, model = self.setup.own[self.tally.slices :], self.setup.model
        notes = before.notes["blocks"] if before else []
        sizes = [len(note["curves"]) for note in notes]
        sizes = sizes or [self.setup.block] * jax.local_device_count()
        starts, places = {}, itertools.cycle(jax.local_devices())
        for number, size in enumerate([len(left)] if model.is_volume else sizes):
            indices, left = left[:size], left[size:]
            if not indices:
                break
            data, state = self.setup.data(indices), before.state[number] if before else None
            if model.is_volume:
                data = devices.shard(data, model.mesh)
            else:
                # Copies of its last slice fill a short block, which spares a compilation.
                filled = np.minimum(np.arange(size), len(indices) - 1)
                data = jax.tree.map(functools.partial(np.take, indices=filled, axis=0), data)
                data, state = jax.device_put((data, state), next(places))
            starts[indices] = functools.partial(iteration.begin, model, data, state)
        blocks = devices.in_background(*starts.values())
        if notes:
            blocks = [block._replace(**note) for block, note in zip(blocks, notes, strict=True)]
        return dict(zip(starts, blocks, strict=True))

    def _progress(self) -> Progress:
        settings, own, done = self.setup.settings, len(self.setup.own), self.tally.slices
        curves = [curve for block in self.blocks.values() for curve in block.curves]
        foreseen = max(steps_foreseen(curve, settings) for curve in curves)
        later = math.ceil((own - done) / sum(map(len, self.blocks))) - 1
        left = self._clock.seconds_left(self.steps, foreseen, later)
        error = max(curve[-1][1] for curve in curves)
        return Progress(settings, tuple(self.setup.remarks), own, done, self.steps, error, left)

    def _finish(self) -> None:
        self.store()
        self._clock.end_block(self.steps)
        if self.tally.slices + sum(map(len, self.blocks)) == len(self.setup.own):
            self.save()
        tally = self.tally
        for indices, block in self.blocks.items():
            tally = tally.plus(indices, block, self.setup, self.output)
        self.tally, self.blocks = tally, {}
