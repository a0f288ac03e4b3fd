"""Hyperplanes: a'x = b."""

from typing import Any

from fastsifb.inputs import as_number
from fastsifb.resolvents.slab import Slab


class Hyperplane(Slab):
    """The set a'x = b, for a vector a and a number b."""

    def _set_sides(self, b: Any) -> None:
        self._lo = self._hi = as_number(b, "b")
