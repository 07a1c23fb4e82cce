"""Running simulations in parallel, in pieces that an interrupted run can take up again."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import joblib
import pandas as pd
from tqdm import tqdm

import ate_pct as ap
from ate_pct.replication.simulation_error import Simulated

ROWS_PER_PIECE = 50_000_000  # a few seconds of work

Design = ap.simulate.Arms | ap.simulate.Strata


@dataclass(frozen=True)
class Simulation:
    label: str  # settles its random stream, so that it is the same whatever else is run
    design: Design
    draws: int

    @property
    def pieces(self) -> list[range]:
        step = max(1, ROWS_PER_PIECE // self.design.n)
        return [range(at, min(at + step, self.draws)) for at in range(0, self.draws, step)]


@dataclass(frozen=True)
class Simulator:
    seed: int = 0
    jobs: int = 1
    checkpoints: Path | None = None

    def run(self, simulations: Sequence[Simulation]) -> list[Simulated]:
        rows = sum(simulation.draws * simulation.design.n for simulation in simulations)
        with (
            joblib.Parallel(self.jobs, return_as="generator", batch_size=1) as parallel,
            tqdm(desc="Simulating", total=rows, unit="row", unit_scale=True, disable=None) as bar,
        ):
            finished = parallel(self._tasks(simulations))
            outcomes = []
            for simulation in simulations:
                pieces = []
                for piece in islice(finished, len(simulation.pieces)):
                    pieces.append(piece)
                    bar.update(len(piece) * simulation.design.n)
                outcomes.append(Simulated.of(pd.concat(pieces)))
            next(finished, None)  # lets joblib see that the work is done
        return outcomes

    def _tasks(self, simulations: Sequence[Simulation]) -> Iterator[object]:
        simulate = joblib.Memory(self.checkpoints, verbose=0).cache(_simulate)
        for simulation in simulations:
            design, seed = (
                simulation.design,
                self.seed << 32 | zlib.crc32(simulation.label.encode()),
            )
            probe = ap.simulate.replicate(design, 1, seed=seed).iloc[0].tolist()
            for piece in simulation.pieces:
                yield joblib.delayed(simulate)(design, seed, piece.start, len(piece), probe)


def _simulate(
    design: Design, seed: int, first: int, draws: int, probe: list[float]
) -> pd.DataFrame:
    """Run one piece of a simulation.

    `probe` is a freshly computed first draw. It is part of the checkpoint's key, so that draws
    saved by other code are not reused.
    """
    return ap.simulate.replicate(design, draws, seed=seed, first=first)
