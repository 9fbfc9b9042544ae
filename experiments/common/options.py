"""Command-line options that several experiments take."""

import argparse
from pathlib import Path


def count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, but got {text!r}")
    return int(text)


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"expected a positive number, but got {text!r}")
    return float(text)


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data-dir",
        type=Path,
        help="a folder or archive with the data; else $KRYLAX_DATA, else a cached download",
    )


def add_sharding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--shard", action="store_true", help="split batches over all devices")
    parser.add_argument("--cpu-devices", type=count, help="show the CPU as this many devices")
