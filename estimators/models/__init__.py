"""Where a model comes from and goes to: training data, starters, and its folder."""
