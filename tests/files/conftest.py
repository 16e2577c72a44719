import io

import pytest

from kalmand_client.files import ReadOptions, read


@pytest.fixture
def load():
    """Read text or bytes as standard input would give them."""

    def load(content, **options):
        return read(
            io.BytesIO(content.encode() if isinstance(content, str) else content), ReadOptions(**options)
        )

    return load
