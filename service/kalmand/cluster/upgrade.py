"""Raising a cluster's format, once no node needs the earlier one.

Until then a node of the later format runs no partitions. Waiting is for the sake of availability only:
an earlier release stops at the catalogue of a partition that a later one has written to.
"""

import asyncio
import contextlib
import logging

from nats.js.kv import KeyValue

from kalmand.cluster.leases import held_by
from kalmand.cluster.membership import Membership
from kalmand.storage.base import FORMAT_VERSION, StoreError
from kalmand.storage.nats.connection import FAILURES, PARTITIONS, Connection

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1


async def join_when_possible(connection: Connection, members: Membership, leases: KeyValue) -> None:
    """Return once this node may run partitions, or is stopping."""
    if members.own.waiting:
        log.info(
            "The cluster has format %d, and this node writes format %d. "
            "It forwards requests and runs no partitions until every node of an earlier release has stopped.",
            connection.format,
            FORMAT_VERSION,
        )
    while members.own.waiting:
        if connection.format == FORMAT_VERSION:
            log.info("The cluster has format %d now, so this node takes its share.", FORMAT_VERSION)
            members.join()
            await members.announce()
            return
        # The node's own watch on the format reports one that is too new.
        with contextlib.suppress(StoreError, *FAILURES):
            if await _older_nodes_are_gone(members, leases) and members.own.waiting:
                await connection.raise_format()
                continue
        await asyncio.sleep(POLL_SECONDS)


async def _older_nodes_are_gone(members: Membership, leases: KeyValue) -> bool:
    """There is no way back, so silence is not enough: a node that is busy or paused still has its leases."""
    if members.older or not members.in_touch:
        return False
    stopping = {beat.node for beat in members.others if beat.stopping}
    for partition in range(PARTITIONS):
        if (node := await held_by(leases, partition)) and node not in stopping:
            return False
    return members.in_touch and not members.older
