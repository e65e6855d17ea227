"""Accuracy on the public measurements; `speed` and `stream` measure time and memory. Each runs with `python -m`."""
