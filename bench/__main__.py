"""`python -m bench ratios` and `python -m bench peers`."""

import argparse
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import numba
import numpy as np

import fastsifb as fs
from bench.peers.comparison import compare
from bench.ratios.runner import BENCHMARKS, run_benchmarks


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 after a wrong answer; a missed target is only printed."""
    parser = argparse.ArgumentParser(prog="python -m bench")
    commands = parser.add_subparsers(dest="command", required=True)
    ratios = commands.add_parser("ratios", help="measure speeds and counts against their targets")
    ratios.add_argument("names", nargs="*", help=f"all by default, or some of: {', '.join(BENCHMARKS)}")
    peers = commands.add_parser("peers", help="compare the default method with other solvers")
    peers.add_argument("--figure", type=Path, default=Path("peers.png"), help="where to draw the profile")
    for command in (ratios, peers):
        command.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in getattr(arguments, "names", ()) if name not in BENCHMARKS]:
        parser.error(f"no benchmark is called {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
    print(_environment())
    if arguments.quick:
        print("Quick mode: sizes are reduced, so the figures say nothing about the targets.")
    if arguments.command == "peers":
        return 0 if compare(arguments.quick, arguments.figure) else 1
    return 0 if run_benchmarks(arguments.names or list(BENCHMARKS), arguments.quick) else 1


def _environment() -> str:
    versions = f"fastsifb {fs.__version__}, NumPy {np.__version__}, Numba {numba.__version__}"
    return f"{versions}, Python {platform.python_version()}; {platform.machine()}, {os.cpu_count()} cores"


if __name__ == "__main__":
    sys.exit(main())
