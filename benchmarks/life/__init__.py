"""Remaining life on sets of cells left out of training, and the fit of the prior that ships."""
