"""Kalman updates, and the helpers that compile per-sample loops, keep them, and limit threads."""
