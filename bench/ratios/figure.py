"""What a benchmark reports."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import fastsifb as fs

_SHOWN_SHARE = 0.03


class Skipped(Exception):
    """Something that the benchmark needs is absent."""


class Figure(NamedTuple):
    """A measurement and its target."""

    label: str
    value: float
    at_least: float = -math.inf
    at_most: float = math.inf

    @property
    def met(self) -> bool:
        """Whether the value is on the right side of the target."""
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        target = f">= {self.at_least:g}" if self.at_most == math.inf else f"<= {self.at_most:g}"
        return f"{self.label:<70}{self.value:>10.4g}  target {target:<9} {'met' if self.met else 'MISSED'}"


Report: TypeAlias = Iterator[Figure | str]


def shares(result: fs.Result) -> str:
    """Where the time of a solve with profile=True went."""
    seconds = result.profile.seconds
    parts = sorted(((time / sum(seconds.values()), name) for name, time in seconds.items()), reverse=True)
    listed = ", ".join(f"{name} {share:.0%}" for share, name in parts if share >= _SHOWN_SHARE)
    return f"{result.method}, {result.nit} iterations: {listed}"
