"""The replicated store: one NATS JetStream stream for each partition. It needs the `cluster` extra."""
