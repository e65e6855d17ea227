"""What a column's name says about it, and what a log is called."""
