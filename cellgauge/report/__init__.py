"""Health reports from a store: a page for each battery and for the fleet, and each battery's passport figures."""
