"""Everything that speaks Kafka: messages, agents, state, replay and metrics."""
