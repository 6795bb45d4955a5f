"""The commands of `aoi`, each as a record of its arguments. Their work is imported late, so that help is quick."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from typer import Argument, Option

from aoi_cli.terminal import note, say, show_progress

app = typer.Typer(
    help="Age-of-Information control over several routes: solve it exactly, train agents, and see how far they are.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_SCENARIO_HELP = (
    "A built-in scenario: S1 to S5, Twin, Lossy, Satellite, Triple, Quad, Constellation, Fading, Handover, Lottery, "
    "Flash, Deadline, Internet, Harvest, Metered, Backup or Solar. Or a TOML or JSON file, or the scenario of a run or "
    "a policy file. Or a family, which is a set of networks: Unknown is the built-in one, and Unknown:network-3 is one "
    "of its networks."
)
_POLICY_HELP = (
    "optimum, a baseline such as thresholds, or pretrained-ppo. Or your own: a run, a policy file, a stable-baselines3 "
    "zip, or module:function. A torch module, its method or an object with predict may state its modes, as in "
    "file.py:net.act,observation=scaled. "
    "Or a policy made for another scenario: optimum:SCENARIO, thresholds:SCENARIO, likewise "
    "timeout, spacing and periodic, or Unknown:ppo, the agent for unknown networks. Load only zips that you trust."
)
Scenario = Annotated[str, Argument(metavar="SCENARIO", help=_SCENARIO_HELP)]
Json = Annotated[bool, Option("--json", help="Print one JSON value.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The random seed.")]
Steps = Annotated[int | None, Option(min=1, help="Env steps to train for. By default, the algorithm's budget.")]
Events = Annotated[int, Option(min=1, max=10**10, help="Decisions to simulate for each policy.")]
Replay = Annotated[bool, Option("--replay", help="Replay the traces in their real order.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]
Overrides = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any setting, such as gamma=0.9.")]
Column = Annotated[str | None, Option(help="The column of delays: its name, or its number from 1.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , where the file leaves it open.")]
Kind = Annotated[str | None, Option(help="samples, histogram or cdf, where the file leaves it open.")]
Lost = Annotated[float | None, Option(help="The number that stands for no reply, such as 0 or 9999.")]
Unclear = Annotated[str | None, Option(help="lost or not-lost: what a row is where the file leaves that open.")]
_KIND_HELP = (
    "map (the default): when and where it sends. path: the age and the packets over time. ages: the time above each "
    "age. regret (the default for a family): what it costs to learn a network while sending."
)
_SWEPT_HELP = (
    "Scenarios, or a suite, which also sets the steps: core, extended, hard, many-routes, memory or adaptation. "
    "By default, all scenarios that are built in."
)
_ALGO_HELP = (
    "ppo (the default), sac, dqn or planner. Or your own, as file.py:function or module:function: a generator that "
    "takes (scenario, steps, seed) and each --set, and yields (steps done, score). Repeat it for several."
)
_VARY_HELP = (
    "A number of the scenario and its values: routes.1.mean=1:4:13 for 13 even steps from 1 to 4, "
    "sampling_cost=0.01:10:7:log for logarithmic ones, or routes.2.loss=0,0.1,0.5. Give it twice for a map."
)
_REFERENCES_HELP = "Add the reference runs that ship with aoi-env. With no FOLDER and no runs here, show those alone."
_REFERENCE_HELP = "Add only the references with this text in their name, such as ppo or planner. Repeat it for several."
_WIDTH_HELP = "Lay out the curves and the profile of --figures for this width, such as 3.4 for one column of two."
AnyPolicy = Annotated[str, Option(help=_POLICY_HELP)]


@app.callback(invoke_without_command=True, subcommand_metavar="COMMAND [ARGS]...")
def _options(version: Annotated[bool, Option("--version", help="Show the version.")] = False) -> None:
    """The options that go before a command."""
    if version:
        from importlib import metadata

        say(f"aoi-env {metadata.version('aoi-env')}")
        raise typer.Exit


def _folders_of_users_code(arguments: dict[str, Any]) -> tuple[list[Path], list[Path]]:
    """The folders from which --policy and --algo will import code, and those that this code may well import from."""
    given = [arguments.get("policy"), arguments.get("algo")]
    words = [word for each in given for word in (each if isinstance(each, list | tuple) else [each]) if word]
    modules = [word.rpartition(":")[0] for word in words if ":" in word]
    folders = [Path(module).resolve().parent if module.endswith(".py") else Path.cwd() for module in modules]
    return folders, [place for folder in folders for place in (Path.cwd(), *folder.parents)]


def command(module: str) -> Callable[[Any], Any]:
    """Make a command of a record. The function that has its name in `module` gets the record, and does the work."""

    def register(record: Any) -> Any:
        name = record.__name__.lower()

        @functools.wraps(record, updated=())  # typer reads the arguments and the help from the record.
        def run(**arguments: object) -> None:
            from aoi_env.base.packages import decide, import_ours
            from aoi_env.base.progress import listening

            # If the user's code has a package with a name of ours, the command runs from our renamed packages.
            decide(*_folders_of_users_code(arguments))
            with listening(show_progress), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
                getattr(import_ours(module), name)(record(**arguments))

        app.command(name, short_help=record.__doc__)(run)  # Without a short help, it would be cut to fit one line.
        return record

    return register


@command("aoi_cli.commands.training")
class Demo(NamedTuple):
    """Solve a scenario, train PPO on it from scratch, and compare."""

    scenario: Scenario = "S3"
    steps: Steps = None
    seed: Seed = 0
    out: Annotated[Path | None, Option(help="Keep the run in this folder.")] = None
    json: Json = False


@command("aoi_cli.commands.comparing")
class Solve(NamedTuple):
    """Compute the optimum, for one to three routes."""

    scenario: Scenario
    tolerance: Annotated[float | None, Option(help="Refine until the relative error is below this.")] = None
    step: Annotated[float | None, Option(help="Use a uniform grid with this step, as the paper does.")] = None
    max_age: Annotated[float | None, Option(help="The uniform grid's largest age.")] = None
    waits: Annotated[int, Option(help="The number of waits that the uniform grid tries.")] = 60
    cache: Annotated[bool, Option(help="Reuse a stored solution.")] = True
    json: Json = False
    table: Annotated[Path | None, Option(help="Write the policy and its relative values into this CSV file.")] = None
    overwrite: Overwrite = False


@command("aoi_cli.commands.comparing")
class Compare(NamedTuple):
    """Show the optimum, the baselines, the pretrained agents and your policies side by side."""

    scenario: Scenario
    policy: Annotated[list[str] | None, Option(help=f"A further row: {_POLICY_HELP} Repeat it for several.")] = None
    events: Events = 2_000_000
    seed: Seed = 0
    replay: Replay = False
    age_limit: Annotated[float | None, Option(help="Also measure the share of time with the age above this.")] = None
    json: Json = False


@command("aoi_cli.commands.training")
class Train(NamedTuple):
    """Train an agent, save it and score it. The same command resumes a stopped run."""

    scenario: Scenario
    algo: Annotated[str, Option(help="ppo, sac, dqn or planner.")] = "ppo"
    seed: Seed = 0
    out: Annotated[Path | None, Option(help="The run's folder. By default, one under runs/.")] = None
    steps: Steps = None
    overrides: Overrides = None
    replay: Replay = False
    overwrite: Overwrite = False
    json: Json = False


@command("aoi_cli.commands.training")
class Sweep(NamedTuple):
    """Train scenarios x algorithms x seeds. Finished runs are skipped."""

    scenarios: Annotated[list[str] | None, Argument(metavar="[SCENARIO]...", help=_SWEPT_HELP)] = None
    algo: Annotated[list[str] | None, Option(help=_ALGO_HELP)] = None
    seeds: Annotated[str, Option(help="A count, such as 5; or the seeds themselves, such as 0,3 or 10-14.")] = "3"
    out: Annotated[Path, Option(help="The folder for the runs.")] = Path("runs")
    steps: Steps = None
    overrides: Overrides = None
    jobs: Annotated[int | None, Option(min=1, help="Local processes. By default, one for each core.")] = None
    ray: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Ray cluster; local starts one.")] = None
    replay: Replay = False
    json: Json = False


@command("aoi_cli.report.page")
class Report(NamedTuple):
    """Write one HTML page, and CSV, about many runs."""

    folders: Annotated[list[Path] | None, Argument(metavar="[FOLDER]...", help="Runs or sweeps. Default: runs.")] = None
    out: Annotated[Path, Option(help="The page; the CSV files go beside it.")] = Path("report.html")
    latex: Annotated[Path | None, Option(metavar="FILE", help="Also write the main table into this .tex file.")] = None
    figures: Annotated[Path | None, Option(metavar="FOLDER", help="Also write each figure there, as a PDF.")] = None
    references: Annotated[bool, Option("--references", help=_REFERENCES_HELP)] = False
    rename: Annotated[
        list[str] | None, Option(metavar="OLD=NEW", help="Show a method under another name. Repeat it for several.")
    ] = None
    overwrite: Overwrite = False
    json: Json = False
    reference: Annotated[list[str] | None, Option(metavar="NAME", help=_REFERENCE_HELP)] = None
    width: Annotated[float | None, Option(metavar="INCHES", min=2.5, max=20, help=_WIDTH_HELP)] = None


@command("aoi_cli.commands.inspecting")
class Regret(NamedTuple):
    """Show the states in which a policy loses most against the optimum."""

    scenario: Scenario
    policy: AnyPolicy = "timeout"
    plot: Annotated[Path | None, Option(help="Also draw the regret map into this picture.")] = None
    events: Events = 200_000
    seed: Seed = 0
    overwrite: Overwrite = False
    json: Json = False


@command("aoi_cli.commands.inspecting")
class Plot(NamedTuple):
    """Draw a policy's map, a sample path under it, how often the age is high, or the cost of learning a network."""

    scenario: Scenario
    kind: Annotated[str | None, Option(help=_KIND_HELP)] = None
    policy: Annotated[list[str] | None, Option(help=f"{_POLICY_HELP} Repeat it for several maps or curves.")] = None
    out: Annotated[Path | None, Option(help="A PNG, SVG or PDF file. By default, KIND.png.")] = None
    seed: Seed = 0
    replay: Replay = False
    overwrite: Overwrite = False
    charge: Annotated[int | None, Option(help="With a battery: the charge of a map. By default, half.")] = None


@command("aoi_cli.commands.frontier")
class Frontier(NamedTuple):
    """Draw the least age against the sampling rate, for the optimum and the rules."""

    scenario: Scenario
    policy: Annotated[list[str] | None, Option(help=f"{_POLICY_HELP} Each is drawn as a point.")] = None
    out: Annotated[Path, Option(help="The picture; the CSV and JSON files go beside it.")] = Path("frontier.png")
    points: Annotated[int, Option(min=2, max=100, help="The points on each curve.")] = 10
    events: Events = 1_000_000
    seed: Seed = 0
    overwrite: Overwrite = False
    json: Json = False


@command("aoi_cli.commands.scan")
class Scan(NamedTuple):
    """Draw the cost and the routes' shares against a number of the scenario, and find where the best route changes."""

    scenario: Scenario
    vary: Annotated[list[str] | None, Option(metavar="KEY=VALUES", help=_VARY_HELP)] = None
    policy: Annotated[list[str] | None, Option(help=f"A further curve or map: {_POLICY_HELP}")] = None
    out: Annotated[Path, Option(help="The picture; the CSV and JSON files go beside it.")] = Path("scan.png")
    events: Events = 2_000_000
    seed: Seed = 0
    replay: Replay = False
    overwrite: Overwrite = False
    json: Json = False


@command("aoi_cli.commands.reproduce")
class Reproduce(NamedTuple):
    """Recompute the paper's table and figures, beside the published values."""

    out: Annotated[Path, Option(help="The folder for the tables and figures.")] = Path("reproduction")
    events: Events = 10_000_000
    overwrite: Overwrite = False
    json: Json = False


@command("aoi_cli.commands.traces")
class Trace(NamedTuple):
    """Show what is read from a file of measured delays."""

    file: Annotated[Path, Argument(metavar="FILE", help="Ping, fping, irtt or RIPE Atlas output, a table or an array.")]
    column: Column = None
    decimal: Decimal = None
    kind: Kind = None
    lost: Lost = None
    unclear: Unclear = None
    link: Annotated[str | None, Option(help="Show this one of the file's links.")] = None
    plot: Annotated[Path | None, Option(help="Draw the survival curve into this picture.")] = None
    overwrite: Overwrite = False
    json: Json = False


@command("aoi_cli.commands.traces")
class Init(NamedTuple):
    """Write a commented scenario file, with one route for each trace, or for each of its links."""

    files: Annotated[list[Path], Argument(metavar="FILE...", help="One file of measured delays for each route.")]
    out: Annotated[Path, Option(help="The scenario file to write.")] = Path("scenario.toml")
    column: Annotated[
        list[str] | None, Option(help="The column of delays: once for all files, once each, or several of one file.")
    ] = None
    unit: Annotated[str | None, Option(help="s, ms, us or ns: the unit of the files that do not state one.")] = None
    decimal: Decimal = None
    kind: Kind = None
    lost: Lost = None
    unclear: Unclear = None
    link: Annotated[list[str] | None, Option(help="Of a file with several links, use this one. Repeat it.")] = None
    interval: Annotated[float | None, Option(help="The time between probes, in the scenario's unit.")] = None
    part: Annotated[
        tuple[float, float] | None, Option(metavar="FROM TO", help="Use this part of each trace, such as 0 0.5.")
    ] = None
    overwrite: Overwrite = False
