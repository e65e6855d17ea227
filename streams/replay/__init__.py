"""Recordings sent to the samples topic, as a producer would send them."""
