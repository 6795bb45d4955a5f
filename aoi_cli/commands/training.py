"""`aoi demo`, `aoi train` and `aoi sweep`."""

import ast
import json as json_text
import math
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from agents.policies import load_policy
from agents.requirements import require
from agents.results import load_result
from agents.runs import INDEPENDENT_OPTIMUM, Checkpoint, Run, StoredReference, existing_run, load_run, measured_from
from agents.settings import Settings
from agents.sweep.jobs import Job, plan_jobs, run_jobs
from agents.sweep.learners import Learner, find_learner
from agents.sweep.naming import distinct_name
from agents.sweep.suites import Suite, suite_named
from agents.training import train as train_run
from aoi_cli import arguments
from aoi_cli.commands.comparing import show_comparison
from aoi_cli.inputs import open_either
from aoi_cli.scores import cost_cell, describe_gaps, half_width, real_order_json, score_columns
from aoi_cli.terminal import explain, note, percent, print_json, print_table, progress_bar, say
from aoi_env import SCENARIOS, InputError
from aoi_env.base.errors import whole_number
from aoi_env.base.files import check_writable, strict_json
from aoi_env.scenarios.family import ScenarioOrFamily
from baselines import Score
from baselines.rules.simulated import EVENTS
from baselines.scoring.estimators import reference_for
from baselines.scoring.real_order import optimum_in_real_order

_MAX_SEEDS = 10_000
_NO_CELLS = ["-", "-", "-"]
_SWEEP_FIGURES = ("cost", "gap", "ci95", "gap_at_most", "gap_ci95", "warning")


def _value(text: str) -> Any:
    """What JSON or Python would read, as far as a run can store it; a tuple becomes a list. Anything else is text."""
    with suppress(ValueError, RecursionError):
        return json_text.loads(text)
    with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python's parser warns about some text that is no literal, such as 1in.
        literal = ast.literal_eval(text.strip())
        is_bare_tuple = isinstance(literal, tuple) and not text.lstrip().startswith("(")  # A learner may split 64,64.
        if not is_bare_tuple and "#" not in text:
            return json_text.loads(json_text.dumps(literal))
    return text


def _values(overrides: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or key in ("algo", "seed"):
            raise InputError(
                f"--set {override}: write KEY=VALUE, such as gamma=0.9; algo and seed have their own flags."
            )
        values[key.strip()] = _value(text)
    return values


def _is_users(algo: str) -> bool:
    return ":" in algo or "." in algo


def _settings(algo: str, seed: int, steps: int | None, overrides: list[str]) -> Settings:
    if _is_users(algo):
        raise InputError(f"--algo {algo}: this command takes ppo, sac, dqn or planner. `aoi sweep` runs your own.")
    return Settings.from_flat({"algo": algo, "seed": seed, "steps": steps} | _values(overrides))


def _maker(algo: str, steps: int | None, overrides: list[str]) -> Callable[[int, Suite], Settings | Learner]:
    """A function from a seed and a suite to a run's settings. A user's code is read here, once for all runs."""
    if algo == "planner":  # It has none of the settings that a suite gives to the others.
        return lambda seed, suite: _settings(algo, seed, steps or suite.steps, overrides)
    if not _is_users(algo):
        return lambda seed, suite: _settings(algo, seed, steps or suite.steps, [*suite.settings, *overrides])
    (code, function), options = find_learner(algo), _values(overrides)
    steps = whole_number("steps", options.pop("steps"), 1) if "steps" in options else steps
    if json_text.loads(strict_json(options)) != options:
        raise InputError("--set: a number must be finite, so that the run can store it.")
    return lambda seed, suite: Learner(code, function, options, seed, steps or suite.steps)


def _train_with_bar(scenario: ScenarioOrFamily, out: Path, settings: Settings, overwrite: bool = False) -> Run:
    run = existing_run(out, scenario, settings, overwrite)
    if run and run.result:
        note(f"{out} holds this run, finished. Add --overwrite to train it again.")
        return run
    settings = run.settings if run else settings.resolved(scenario)
    if run and run.curve:
        note(f"Resuming {out} from step {run.curve[-1].steps:,}.")
    note("The gaps during training are quick, noisy estimates. The final score is a precise one.")
    bar = progress_bar()
    task, shown = bar.add_task(settings.algo, total=settings.steps), 0

    def update(steps: int, curve: list[Checkpoint]) -> None:
        nonlocal shown
        bar.start()
        description: str = settings.algo
        if curve:
            description += ", checkpoint diverges" if math.isinf(curve[-1].gap) else f", gap {percent(curve[-1].gap)}"
        bar.update(task, completed=steps, description=description)
        if len(curve) > shown and not bar.console.is_terminal:  # A log file shows no bar until the end.
            shown = len(curve)
            note(f"step {curve[-1].steps:,} of {settings.steps:,}: {description}")

    try:
        return train_run(scenario, out, settings, overwrite=overwrite, progress=update)
    finally:
        if bar.live.is_started:
            bar.stop()


def _verdict(score: Score, reference: str) -> str:
    if not math.isfinite(score.gap):
        return f"The agent has no finite gap from {reference}: {score.diverged or score.warning}. Train for more steps."
    if score.gap <= score.gap_ci95:
        return f"The agent is as good as {reference}, within the noise: its gap is {percent(score.gap)}."
    return f"The agent is {score.gap:.2%} above {reference}."


def demo(args: arguments.Demo) -> None:
    require("train", "the demo")
    scenario, settings = open_either(args.scenario), _settings("ppo", args.seed, args.steps, [])
    budget = settings.resolved(scenario).steps
    note(f"1/3 Solving {scenario.name}. A first run also compiles the kernels.")
    reference = reference_for(scenario)
    note(f"    {describe_gaps(scenario, StoredReference.of(reference))}")
    note(f"2/3 Training PPO from scratch for {budget:,} steps.")
    with tempfile.TemporaryDirectory() as scratch:
        policy = load_policy(_train_with_bar(scenario, args.out or Path(scratch), settings).folder, scenario)
    note("3/3 Scoring.")
    score = show_comparison(scenario, {"ppo": policy}, EVENTS, args.seed, args.json)["ppo"]
    if not args.json:
        say()
        explain(_verdict(score, "the optimum" if reference.kind == "optimum" else "the best known policy"))


def train(args: arguments.Train) -> None:
    scenario = open_either(args.scenario, args.replay)
    settings = _settings(args.algo, args.seed, args.steps, args.overrides or [])
    out = args.out or plan_jobs([(scenario, [settings])], Path("runs"))[0].folder
    try:
        result = _train_with_bar(scenario, out, settings, args.overwrite).result
    except KeyboardInterrupt:
        note("Stopped. The same command, without --overwrite, resumes from the last checkpoint.")
        raise
    assert result is not None
    if args.json:
        content = {"scenario": scenario.name, "algo": settings.algo, "out": str(out)} | result.model_dump()
        return print_json(content | real_order_json(optimum_in_real_order(scenario)))
    say(f"{scenario.name}: {settings.algo}, seed {args.seed}, saved in {out}")
    columns = score_columns(scenario, result.reference)
    row = [*(show(result) for show in columns.values()), f"{result.steps:,}", f"{result.seconds:.0f}"]
    print_table([*columns, "steps", "seconds"], [row], left=())
    say()
    explain(describe_gaps(scenario, result.reference))
    if result.warning:
        explain(f"Warning: {result.warning}.")
    if result.diverged:
        explain(f"The policy diverges: {result.diverged}. Train for more steps.")


def _seeds(text: str) -> list[int]:
    if re.fullmatch(r"[0-9]{1,9}", text):
        spans = [range(int(text))]
    elif re.fullmatch(r"([0-9]{1,10}(-[0-9]{1,10})?(,|$))+", text):
        ends = [part.split("-") for part in text.split(",") if part]
        spans = [range(int(pair[0]), int(pair[-1]) + 1) for pair in ends]
    else:
        spans = []
    if not spans or not all(spans) or sum(map(len, spans)) > _MAX_SEEDS:
        raise InputError(f"--seeds is {text!r}; give a count from 1 to {_MAX_SEEDS}, or seeds such as 0,3 or 10-14.")
    return [seed for span in spans for seed in span]


def _result_of(job: Job) -> Any:
    result = load_result(job.folder).result if isinstance(job.settings, Learner) else load_run(job.folder).result
    if result and result.reference.kind == INDEPENDENT_OPTIMUM:  # One table must not hold two kinds of gap.
        return measured_from(reference_for(job.scenario), result)
    return result


def sweep(args: arguments.Sweep) -> None:
    algos, seeds = ",".join(args.algo or ["ppo"]).split(","), _seeds(args.seeds)
    makers = [_maker(algo, args.steps, args.overrides or []) for algo in algos]
    asked = [
        (open_either(source, args.replay), [make(seed, suite) for make in makers for seed in seeds])
        for suite in map(suite_named, args.scenarios or SCENARIOS)
        for source in suite.scenarios
    ]
    jobs, scenarios = plan_jobs(asked, args.out), [scenario for scenario, _ in asked]
    check_writable(args.out / "run")
    note(f"{len(jobs)} run(s) in {args.out}")
    rows: list[dict[str, Any]] = []
    cells: dict[str, list[str]] = {}  # The figures of each finished run, by its folder.
    for job, status, error in run_jobs(jobs, args.jobs, args.ray):
        result = None if error else _result_of(job)
        row = {"scenario": distinct_name(job.scenario, scenarios), "algo": job.settings.algo, "seed": job.settings.seed}
        figures = {key: getattr(result, key, None) for key in _SWEEP_FIGURES}
        rows.append(row | {"out": str(job.folder), "status": status, "error": error} | figures)
        note(f"[{len(rows)}/{len(jobs)}] {job.folder}: {status}, {f'gap {percent(result.gap)}' if result else error}")
        if result:
            cells[str(job.folder)] = [cost_cell(result), percent(result.gap), half_width(result.gap_ci95)]
            if result.warning:
                note(f"warning: {job.folder}: {result.warning}.")
    rows.sort(key=lambda row: (row["scenario"], row["algo"], row["seed"]))
    if args.json:
        print_json({"runs": rows})
    else:
        table = ([r["scenario"], r["algo"], str(r["seed"]), r["status"], *cells.get(r["out"], _NO_CELLS)] for r in rows)
        print_table(["scenario", "algo", "seed", "status", "cost", "gap", "±95%"], table, left=(0, 1, 3))
    if any(row["status"] == "failed" for row in rows):
        sys.exit(1)
