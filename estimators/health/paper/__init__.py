"""The method of Hu et al. (2016): capacity from a voltage sequence's sample entropy, and a bootstrap forecast."""
