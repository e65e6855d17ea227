"""What `replay` and `demo` send: logs and simulated batteries."""
