"""Puts the workers' results into the store, once each.

results     reads of a `Soc` message only what the store keeps
entries     one battery's results, as changes to its rows
packs       a pack's cells and findings
recorder    saves all of that in one transaction, together with the offsets that it has read to
"""

from cellgauge.service.recording.recorder import Recorder

__all__ = ["Recorder"]
