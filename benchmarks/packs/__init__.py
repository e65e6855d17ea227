"""How well packs' cells are estimated and their faults found. docs/packs.md has the results."""
