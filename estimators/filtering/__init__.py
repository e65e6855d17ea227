"""Kalman updates, mixtures, and the helpers that compile per-sample loops."""
