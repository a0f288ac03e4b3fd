"""Accepts other libraries' objects as a B or as a set."""

from typing import Any

from fastsifb.resolvents.base import ConvexSet, SetValued
from fastsifb.resolvents.function import Resolvent


def as_set_valued(B: Any, name: str) -> SetValued | None:
    """What a user gave as a B."""
    if B is None or isinstance(B, SetValued):
        return B
    if hasattr(B, "prox"):
        return Resolvent(B.prox)
    raise TypeError(f"{name} must be a set, a set-valued operator or None, not {B!r:.60}")


def as_set(S: Any, name: str) -> ConvexSet:
    """What a user gave as a set."""
    converted = as_set_valued(S, name)
    if not isinstance(converted, ConvexSet) or not converted._is_set:
        raise TypeError(f"{name} must be a convex set, not {S!r:.60}")
    return converted
