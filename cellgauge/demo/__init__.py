"""The whole pipeline on one machine: the embedded broker, a worker, a replay and a live table."""
