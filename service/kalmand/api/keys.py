"""Keys and their roles. No message here quotes an entry, since any part of one may be a secret."""

import hashlib
import hmac
import re
from collections.abc import Iterator, Mapping
from enum import IntEnum

_TAG = 16


class Role(IntEnum):
    """Each may do all that those below it may."""

    ANYONE = 0
    READ = 1
    WRITE = 2
    ADMIN = 3


_GRANTED = {role.name.lower(): role for role in Role if role}


def entries(text: str, source: str) -> Iterator[tuple[str, Role]]:
    """Each KEY:ROLE of a list that commas or lines part. A line that starts with # is a comment."""
    lines = (line for line in text.splitlines() if not line.lstrip().startswith("#"))
    found = [entry.strip() for line in lines for entry in line.split(",") if entry.strip()]
    if not found:
        raise ValueError(f"{source}: it holds no key; write KEY:ROLE, or unset it")
    for number, entry in enumerate(found, 1):
        key, _, role = (part.strip() for part in entry.rpartition(":"))
        if not key or role not in _GRANTED:
            raise ValueError(f"{source}: entry {number} is not KEY:ROLE; end it with :read, :write or :admin")
        if not re.fullmatch(r"[!-~]+", key):
            cure = "use printable ASCII without spaces, and part entries with commas"
            raise ValueError(f"{source}: the key of entry {number} cannot go in a header; {cure}")
        yield key, _GRANTED[role]


class Keyring:
    def __init__(self, roles: Mapping[str, Role]) -> None:
        digests = {hashlib.sha256(key.encode()).digest(): role for key, role in roles.items()}
        self._by_tag = {digest[:_TAG]: (digest, role) for digest, role in digests.items()}

    def role(self, key: bytes) -> Role:
        """The time taken tells nothing of a key: only digests are compared, and a near miss has none near."""
        digest = hashlib.sha256(key).digest()
        known, role = self._by_tag.get(digest[:_TAG], (bytes(len(digest)), Role.ANYONE))
        return role if hmac.compare_digest(digest, known) else Role.ANYONE
