"""Each agent's work, without I/O: records in, records out."""
