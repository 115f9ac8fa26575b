"""The end of a sweep: a table on screen, the same as CSV, and accuracy against cost as a figure."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from mrftorch._runtime.atomic import atomic_path
from mrftorch.app import records
from mrftorch.app.report import COSTS, ERRORS, FIGURES, RESIDUAL, UNEXPLAINED, headline, short_path
from mrftorch.app.sweep import Job, Plan


@dataclass(frozen=True)
class Outcome:
    """How one job ended. `figures` is empty unless it has a result."""

    job: Job
    state: str
    message: str
    figures: dict[str, float]
    warnings: dict[str, str]


def summarise(plan: Plan) -> bool:
    """Report on every job of the sweep. Returns whether they all have a result."""
    outcomes = [_outcome(job) for job in plan.jobs]
    print(f"\n{_table(outcomes)}\n")
    _write_csv(plan.folder / "summary.csv", outcomes)
    written = "summary.csv"
    picture = plan.folder / "summary.png"
    picture.unlink(missing_ok=True)
    if results := [(each.job.swept, each.figures) for each in outcomes if each.figures]:
        from mrftorch.app.tradeoff import draw_tradeoff

        draw_tradeoff(picture, results)
        written += ", summary.png"

    missing = [each for each in outcomes if not each.figures]
    for each in missing:
        print(f"No result from {each.job.name}: {each.message or each.state}")
    folder = short_path(plan.folder)
    if missing:
        print(f"To run only what is missing, repeat the command with hydra.sweep.dir={folder}\n")
    print(f"Results  {folder} ({written})\nCurves   tensorboard --logdir {folder}")
    return not missing


def _outcome(job: Job) -> Outcome:
    if records.read_status(job.status).state == "running":
        # A launcher gives up at the first job that it loses, while others may still be at work.
        with job.lock():
            pass
    state, folder, message = records.read_status(job.status)
    if state == "running":
        state, message = "failed", "killed before it finished"
    metrics = records.read_metrics(Path(folder)) if state in ("finished", "skipped") else {}
    return Outcome(job, state, message, headline(metrics), metrics.get("warnings", {}))


def _table(outcomes: list[Outcome]) -> str:
    known = {name for each in outcomes for name in each.figures}
    errors = [column for column in ERRORS if column.name in known] or [RESIDUAL]
    columns = [column for column in (*errors, UNEXPLAINED, *COSTS) if column.name in known]
    rows = [[*outcomes[0].job.swept, *(column.heading for column in columns), "state", "warnings"]]
    for each in outcomes:
        cells = [show(each.figures[name]) if name in each.figures else "-" for name, _, show in columns]
        rows.append([*each.job.swept.values(), *cells, each.state, ",".join(each.warnings) or "-"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _write_csv(file: Path, outcomes: list[Outcome]) -> None:
    names = [column.name for column in FIGURES if column is not UNEXPLAINED]
    with atomic_path(file) as path, path.open("w", newline="", encoding="utf-8", errors="replace") as stream:
        writer = csv.writer(stream)
        writer.writerow(
            ["run", *outcomes[0].job.swept, *names, "state", "message", UNEXPLAINED.name, "warnings"]
        )
        for each in outcomes:
            settings = map(_as_text, (each.job.name, *each.job.swept.values()))
            figures = (each.figures.get(name, "") for name in names)
            check = each.figures.get(UNEXPLAINED.name, ""), _as_text(" ".join(each.warnings.values()))
            writer.writerow([*settings, *figures, each.state, _as_text(each.message), *check])


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a file name or a message as a formula."""
    is_number = re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number else cell
