"""What travels on the topics: the types, and their decoding."""
