"""An evaluation as a table in the terminal, as JSON and as an HTML page."""
