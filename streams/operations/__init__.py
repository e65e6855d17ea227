"""The operators' tools: checking a deployment, backing it up, growing it, and running its history again."""
