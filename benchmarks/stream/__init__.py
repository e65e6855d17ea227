"""The worker on Apache Kafka: its cost for each sample, its latency, and how it scales."""
