"""The kernels that are compiled when the package is built, so that a first run need not wait for them."""
