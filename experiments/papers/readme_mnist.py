"""The README's first example, exactly as it is printed there, on MNIST."""

import argparse
import re
from pathlib import Path
from typing import Any

from experiments.common import options
from experiments.common.report import Report
from experiments.data import mnist
from experiments.problems import networks

_README = Path(__file__).parents[2] / "README.md"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument("--steps", type=options.count, default=600, help="of 256 images each")


def run(args: argparse.Namespace, report: Report) -> None:
    example: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", _README.read_text(encoding="utf-8"), re.S)[0], example)
    train, test = mnist.load(args.data_dir)
    state = example["train"](train["x"], train["y"], args.steps, args.seed)
    accuracy = 100 * networks.accuracy(state.apply_fn(state.params, test["x"]), test)
    report.row("MNIST", {"steps": args.steps, "test accuracy, %": round(float(accuracy), 2)})
