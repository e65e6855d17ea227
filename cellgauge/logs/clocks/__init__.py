"""From what a log says of time to seconds that run steadily."""
