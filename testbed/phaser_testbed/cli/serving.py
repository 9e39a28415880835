"""Commands that serve until Ctrl-C: the live page, the emulator and a node."""

from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from phaser_drivers.errors import InputError
from phaser_testbed.cli.options import (
    T1,
    T2,
    Allow,
    BenchFile,
    EstimatorName,
    ExperimentFile,
    Key,
    MaxSlots,
    SchemeName,
    Seed,
)

if TYPE_CHECKING:
    from phaser_sim.world import World


def live(
    experiment: ExperimentFile = None,
    bench: BenchFile = None,
    scheme: SchemeName = None,
    estimator: EstimatorName = None,
    t1: T1 = None,
    t2: T2 = None,
    max_slots: MaxSlots = None,
    port: Annotated[int, Option(min=0, max=65535, help="The port on 127.0.0.1; 0 picks a free one.")] = 8750,
    out: Annotated[Path, Option(metavar="DIR", help="Where the Record button puts recordings.")] = Path("results"),
    rate: Annotated[float, Option(min=0.1, max=100, help="The most fixes a second.")] = 10,
) -> None:
    """Watch a bench in the browser."""
    from phaser_testbed.cli.output import announced_bench
    from phaser_testbed.run.inputs import experiment_from
    from phaser_testbed.views.live import LiveServer, LiveState

    settings = announced_bench(bench)
    asked = experiment_from(experiment, scheme=scheme, estimator=estimator, t1=t1, t2=t2, max_slots=max_slots)
    with (
        LiveServer(port) as server,
        closing(LiveState(settings, asked, out, rate)) as state,
        suppress(KeyboardInterrupt),
    ):
        server.state = state
        state.command("start", None)
        print(f"Open {server.url} and stop with Ctrl-C.")
        server.serve_forever()


def _with_added_keys(fresh: Any, earlier: Any) -> Any:
    """Return a new bench's keys, and those that the user added to the old one, such as a calibration."""
    if isinstance(fresh, list) and isinstance(earlier, list):
        return [*map(_with_added_keys, fresh, earlier), *fresh[len(earlier) :]]
    if isinstance(fresh, dict) and isinstance(earlier, dict) and fresh.get("driver") == earlier.get("driver"):
        return earlier | {key: _with_added_keys(value, earlier.get(key)) for key, value in fresh.items()}
    return fresh


def _calibrate_emulated(world: "World", keys: dict[str, Any], out: Path) -> None:
    """Calibrate a second, sound copy of each array through libiio, and name the files in the bench's keys."""
    from phaser_sim.emulator.emulator import Emulator
    from phaser_testbed.formats.folders import check_output
    from phaser_testbed.run.inputs import bench_from
    from phaser_testbed.tools.calibrate import measure_calibration

    with Emulator(world) as emulator:
        copy = emulator.bench()
        emulator.place(0)
        entries = zip((copy["receiver"], *copy["transmitters"]), (keys["receiver"], *keys["transmitters"]), strict=True)
        for number, (entry, named) in enumerate(entries):
            if entry["driver"] not in ("phaser", "adar1000"):
                continue
            if number:
                emulator.scene.turn(number - 1, 0)
            check_output(path := out.with_name(f"{out.stem}-calibration{number or ''}.yaml"), kind="calibration")
            found = measure_calibration(bench_from(copy), [0], None, emulator.place, number or None)
            if not found.is_saved_at(path):  # a new date alone would keep a study from resuming
                found.save(path)
            entry["calibration"], named["calibration"] = str(path), path.name


def emulate(
    out: Annotated[Path, Option(metavar="FILE", help="The bench file to write for the emulated boards.")] = Path(
        "emulated.yaml"
    ),
    bench: Annotated[
        str | None,
        Option(
            metavar="FILE", help="A simulated bench that gives the scene. Default: an uneven board and a loud HB100."
        ),
    ] = None,
    aoa_deg: Annotated[float | None, Option(min=-90, max=90, help="Where the source starts.")] = None,
    fault: Annotated[list[str] | None, Option(help="A fault to produce. Repeat for more; 'list' shows them.")] = None,
    calibrated: Annotated[
        bool, Option("--calibrated", help="First calibrate the boards from straight ahead, and name that in the file.")
    ] = False,
    port: Annotated[
        int,
        Option(min=0, max=65_500, help="The Pi's port. The Pluto and any others take the next. Default: free ones."),
    ] = 0,
    seed: Seed = None,
) -> None:
    """Serve an emulated Phaser and Pluto to libiio on 127.0.0.1."""
    import signal
    import sys
    import time

    from phaser_sim.emulator.emulator import FAULTS, USUAL_BENCH, Emulator
    from phaser_testbed.cli.output import print_columns, say
    from phaser_testbed.formats.writing import write_atomically
    from phaser_testbed.formats.yaml_file import dump, keys_in
    from phaser_testbed.run.inputs import bench_from
    from phaser_testbed.run.radios import simulated_world

    if fault == ["list"]:
        print_columns(["fault", "what it does"], FAULTS.items(), left=2)
        return
    heading = "Written by testbed emulate, and valid only while that runs."
    if out.is_file() and heading.encode() not in out.read_bytes():
        raise InputError(f"{out}: is not an earlier emulator's bench file, so it is kept. Choose another --out.")
    earlier = keys_in(out) if out.is_file() else {}
    world = simulated_world(bench_from(bench or USUAL_BENCH).seeded(seed))
    with Emulator(world, fault or (), port) as emulator, suppress(KeyboardInterrupt):
        if aoa_deg is not None:
            emulator.place(aoa_deg)
        keys = _with_added_keys(emulator.bench(), earlier)
        if calibrated:
            _calibrate_emulated(world, keys, out)
        write_atomically(out, dump(keys, heading))
        addresses = " and ".join(f"{key} {uri}" for key, uri in keys["receiver"].items() if key.endswith("_uri"))
        print(f"Wrote {out}, with {addresses}. Type an angle and Enter to move the source; stop with Ctrl-C.")
        if background_read := getattr(signal, "SIGTTIN", None):
            signal.signal(background_read, signal.SIG_IGN)  # in the background, reading fails instead of stopping us
        with suppress(OSError):
            for line in sys.stdin:
                try:
                    emulator.place(angle := max(-90.0, min(90.0, float(line))))
                    print(f"The source is at {angle:g} degrees.")
                except ValueError:
                    say("Type a number of degrees, such as -25.")
        while True:
            time.sleep(1)


def node(
    bind: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "tcp://127.0.0.1:5555",
    bench: BenchFile = None,
    key: Key = None,
    allow: Allow = None,
) -> None:
    """Serve a bench's radios to a controller on another machine."""
    import time

    import zmq

    from phaser_drivers.remote.node import Node
    from phaser_drivers.remote.sockets import listening, serve
    from phaser_testbed.cli.output import announced_bench
    from phaser_testbed.run.radios import open_radios

    settings = announced_bench(bench)
    with listening(zmq.ROUTER, bind, key, allow or ()) as socket, suppress(KeyboardInterrupt):
        served = Node(lambda: open_radios(settings), time.monotonic)
        print(f"Serving on {socket.getsockopt_string(zmq.LAST_ENDPOINT)} until Ctrl-C.")
        serve(served, socket)


def keys(
    name: Annotated[str, Argument(help="Whose keys these are, such as node or laptop.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")] = Path(),
) -> None:
    """Make the CURVE keys that a node needs to serve other machines."""
    from phaser_drivers.remote.sockets import make_keys

    public, secret = make_keys(name, out)
    print(f"Wrote {public}, to copy to the other machine, and {secret}, to keep here.")
