"""The worker: its loop, agents, recovery, and all that leans on Faust's insides."""
