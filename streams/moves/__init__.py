"""How a battery's state follows its samples to another partition, without any I/O."""
