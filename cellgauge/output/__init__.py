"""What the commands write and draw."""
