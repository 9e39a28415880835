"""A study through a bench's radios, sample by sample. The methods take turns, so that drift meets all alike.

The work is kept in rounds. Each opens with a long reading, the reference, which checks the bench's health and gives
the level of each source, and its direction where nothing else does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.radio import Radios
from phaser_testbed.config.bench import Bench
from phaser_testbed.formats.folders import STUDY, STUDY_PARTS, StudyResults, claim_folder
from phaser_testbed.run.inputs import check_samples
from phaser_testbed.run.run import Run
from phaser_testbed.schemes.scheme import Impossible
from phaser_testbed.tools.positioning import Positioner, WatchedBench, send
from phaser_testbed.tools.study.measured_trials import MeasuredTrials, reference_experiment
from phaser_testbed.tools.study.rounds import Conditions, Round, TruthSource, in_words, rows_of
from phaser_testbed.tools.study.scoring import (
    blank_scores,
)
from phaser_testbed.tools.study.spec import Study, check_any_runs, points_on

_TRIALS_A_ROUND = 10


def check_options(bench: object, angles: object, positioner: object, scheduler: object) -> None:
    """Refuse options that do not go together. None is one that was not given."""
    if bench is None and (angles is not None or positioner is not None):
        raise InputError("--angles and --positioner move a bench's source: add --bench")
    if angles is None and positioner is not None:
        raise InputError("a positioner needs angles to go to: add --angles")
    if bench is not None and scheduler is not None:
        raise InputError("--scheduler shares out simulated trials, and a bench takes one at a time. Remove it.")


class BenchRun:
    """Making one designs every method and checks the folder. No radio is touched until `run`."""

    def __init__(
        self,
        studies: Sequence[Study],
        bench: Bench,
        folder: Path,
        angles_deg: Sequence[float] | None = None,
        positioner: Positioner | None = None,
        otherwise: Positioner | None = None,
    ) -> None:
        """The studies share their trials and seed. With no positioner, `otherwise` moves a real source."""
        if angles_deg is not None and not (len(angles_deg) and all(abs(angle_deg) <= 90 for angle_deg in angles_deg)):
            raise InputError("--angles takes one or more angles from -90 to 90 degrees")
        self.may_ask = angles_deg is not None and positioner is None and not bench.simulated
        self.bench, self.folder, self._seed = bench, folder, studies[0].seed
        self._move, self._positioner = partial(send, positioner=positioner, otherwise=otherwise), positioner
        self._by_study = [points_on(study, bench) for study in studies]
        self.points = [point for points in self._by_study for point in points]
        for point in self.points:
            check_samples(point.model, len(point.scheme.plan.order) if point.scheme else 0)

        places: Sequence[float | None] = [None] if angles_deg is None else angles_deg
        each = -(-studies[0].trials // len(places))
        sizes = [min(_TRIALS_A_ROUND, each - done) for done in range(0, each, _TRIALS_A_ROUND)]
        self._rounds = [(angle_deg, size) for angle_deg in places for size in sizes]
        self.total = each * len(places)

        about = {
            "studies": [study.about() for study in studies],
            "angles_deg": angles_deg and list(angles_deg),
            "bench": [point.fingerprint() for point in self.points],
        }
        claim_folder(folder / STUDY, about, "study", STUDY_PARTS)

    def _path(self, index: int) -> Path:
        return self.folder / "parts" / f"round-{index}.npz"

    def run(self, advance: Callable[[int], None] = lambda _: None) -> list[Round]:
        """Measure the rounds that the folder lacks, and return them all."""
        rounds = {
            index: stored
            for index, (_, trials) in enumerate(self._rounds)
            if (stored := Round.load(self._path(index), (len(self.points), trials)))
        }
        advance(sum(self._rounds[index][1] for index in rounds))
        if left := [index for index in range(len(self._rounds)) if index not in rounds]:
            rounds |= self._measure(left, advance)
        return [rounds[index] for index in sorted(rounds)]

    def results(self, rounds: Sequence[Round]) -> list[StudyResults]:
        """Return each study's."""
        rows, notes = iter(rows_of(self.points, rounds)), in_words(self.bench.name, rounds, self.points)
        return [StudyResults(list(islice(rows, len(points))), notes) for points in self._by_study]

    def _measure(self, left: list[int], advance: Callable[[int], None]) -> dict[int, Round]:
        def position(radios: Radios, angle_deg: float | None) -> None:
            if angle_deg is not None:
                self._move(radios, angle_deg)

        runnable, at_deg = next(point for point in self.points if point.scheme), self._rounds[left[0]][0]
        rounds = {}
        with WatchedBench(self.bench, reference_experiment(runnable), partial(position, angle_deg=at_deg)) as watched:
            run = watched.run
            self._pass_finished_rounds(run, left[0])
            for index in left:
                angle_deg, take = self._rounds[index][0], partial(self._round, run, index, advance)
                if angle_deg != at_deg:
                    position(run.radios, at_deg := angle_deg)
                rounds[index] = take() if angle_deg is None else watched.at_rest(angle_deg, take)
                rounds[index].save(self._path(index))
        return rounds

    def _pass_finished_rounds(self, run: Run, count: int) -> None:
        """A simulation starts again from its seed, and would repeat the channels and the noise of the first rounds."""
        for _, trials in self._rounds[:count] if run.radios.simulation else ():
            for _ in range(trials):
                run.next_truths()
            run.turns[0].sound(run.turns[0].scheme.plan.rx.codes[:1])

    def _round(self, run: Run, index: int, advance: Callable[[int], None]) -> Round:
        (angle_deg, count), rng = self._rounds[index], np.random.default_rng([self._seed, index])
        trials, scores = MeasuredTrials(run, rng), blank_scores((len(self.points), count, run.users))
        skipped, directions = [point.skipped for point in self.points], []
        for trial in range(count):
            directions.append(trials.begin(angle_deg))
            for number, point in enumerate(self.points):
                try:
                    if not skipped[number]:
                        scores[number, trial] = trials.score(point)[0]
                except Impossible as reason:
                    skipped[number] = str(reason)
            check_any_runs(self.points, skipped)
            advance(1)
        run.radios.verify()

        models = [run.turn_of(user) for user in range(run.users)]
        conditions = Conditions(
            skipped=skipped,
            snr_db=trials.snr_db,
            users_snr_db=trials.reference.snr_db.tolist(),
            truths_deg=np.degrees(np.arcsin(np.array(directions)[..., 0])).round(3).tolist(),
            sources=[
                self._sources(run, user, angle_deg, turn.model.shows_departure(place))
                for user, (turn, place) in enumerate(models)
            ],
            coherences=[turn.model.coherences[place] for turn, place in models],
            flags=sorted({flag for user in trials.reference.users for flag in user.flags}),
            calibrated=run.model.rx.calibrated,
            radio=run.model.receiver.kind,
            frequency_hz=run.model.frequency_hz,
            reference_deg=[user.aoa_deg or 0 for user in trials.reference.users],
        )
        return Round(scores, conditions)

    def _sources(
        self, run: Run, user: int, angle_deg: float | None, departs: bool
    ) -> tuple[TruthSource, TruthSource | None]:
        """Return where the truth of a user's arrival comes from, and that of its departure."""
        entry, simulated = self.bench.transmitters[user], run.radios.simulation is not None
        otherwise: TruthSource = "simulated" if simulated else "reference"
        arrival = otherwise if entry.true_aoa_deg is None else "stated"
        if user == 0 and angle_deg is not None:
            arrival = "simulated" if simulated and not self._positioner else "positioner"
        return arrival, (otherwise if entry.true_aod_deg is None else "stated") if departs else None
