"""Health over simulated years of ordinary use, on cells that share no equation with the product's circuit."""
