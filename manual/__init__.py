"""Makes the parts of the manual that follow from the code or from another page, and the manual's site."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
