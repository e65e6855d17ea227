"""Turns a table of another shape into one with a row for each moment, oldest first."""
