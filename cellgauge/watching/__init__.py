"""Live views of the output topics: a table in the terminal, JSON Lines and a web page."""
