"""What Prometheus scrapes from a worker."""
