"""`cellgauge ingest`: from folders of logs to the records of a store.

finding     the files under the given paths, in batches that one job takes in order
listing     the table that describes batteries
opening     reads a file as its source's other files were read
storing     puts one file's rows into the records of its batteries
running     the batches, in one process or several
"""
