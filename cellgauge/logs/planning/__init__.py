"""Decides from a table's first rows what its columns measure, in which units and with which sign."""
