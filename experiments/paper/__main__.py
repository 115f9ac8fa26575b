"""Make the paper's figures and measure its claims. With no stage named, all run in turn."""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from experiments.paper import records
from experiments.paper.portraits import portray
from experiments.paper.report import report
from experiments.paper.setups import FULL, QUICK, SETUPS, Setup
from experiments.paper.stages import EXPERIMENTS
from mrftorch import InputError

STAGES = ("setup", *EXPERIMENTS, "report")


def run_stage(stage: str, setup: Setup, folder: Path) -> None:
    if stage == "setup":
        records.write(folder / "setup.json", portray(setup, folder))
    else:
        runs = list(tqdm(EXPERIMENTS[stage](setup), desc=stage, unit=" runs"))
        records.write(folder / f"{stage}.json", {"runs": runs})


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=", ".join(STAGES))
    parser.add_argument("--setup", choices=SETUPS, default="ours", help="whose flip train and phantom")
    parser.add_argument("--output", type=Path, default=Path("outputs/paper"), help="holds a folder a setup")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args(arguments)
    if unknown := [stage for stage in options.stages if stage not in STAGES]:
        parser.error(f"there is no stage {unknown[0]!r}; choose from {', '.join(STAGES)}")

    stages = options.stages or STAGES
    folder = options.output / (options.setup + ("-quick" if options.quick else ""))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if measured := [stage for stage in stages if stage != "report"]:
            setup = SETUPS[options.setup](QUICK if options.quick else FULL)
            for stage in measured:
                run_stage(stage, setup, folder)
        if "report" in stages:
            print(report(folder))
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"The results are in {folder}")


if __name__ == "__main__":
    main()
