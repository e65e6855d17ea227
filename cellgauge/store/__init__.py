"""The store: a record of every battery, in SQLite or PostgreSQL. docs/store.md describes it.

schema, database, migrations   the tables, the connection and its transactions, and upgrades
packing, models                samples, states and models as bytes
descriptions, samples          what a battery is, and the samples that it has given
course                         advances a battery through its samples and events, and collects the results
record                         one battery's rows, which are read, changed and saved together
redoing, cell_readings         estimates a record again, after a late file, an event or a new model
events, fitting                what `battery` and `fit --store` do
status, tables                 what people read
"""

from cellgauge.store.database import StoreError
from cellgauge.store.tables import Store, open_store

__all__ = ["Store", "StoreError", "open_store"]
