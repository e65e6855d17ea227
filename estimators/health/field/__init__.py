"""Capacity from ordinary use, in which a battery is seldom full, empty or at rest. docs/health.md has the equations."""
