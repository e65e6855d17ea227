"""From a file's bytes to a table of columns that have no meaning yet."""
