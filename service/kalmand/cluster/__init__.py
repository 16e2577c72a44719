"""One node of a cluster on NATS JetStream. It needs the `cluster` extra.

A hash puts each track in a partition, which is an engine of its own on a replicated store. A
lease says which node should run it, and the store's fence says which one can.
"""
