"""What a column's name says about it."""
