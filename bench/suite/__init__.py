"""The asv suite. Every benchmark checks its answer, after the clock has stopped where asv allows that."""

import sys
from pathlib import Path

# asv imports this folder alone. The checkout goes last, so that `bench` is found and `fastsifb` is still the
# version that asv installed.
sys.path.append(str(Path(__file__).resolve().parents[2]))
