"""What the tests and the benchmarks both run on. It is no part of the installed product."""
