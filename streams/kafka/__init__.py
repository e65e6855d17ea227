"""The broker: connecting to it, its topics, and the embedded one."""
