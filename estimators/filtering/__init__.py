"""Kalman updates, and the helpers that compile per-sample loops."""
