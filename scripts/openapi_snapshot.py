"""Record the OpenAPI document, so that the tests protect what has been added to it.

python -m scripts.openapi_snapshot
"""

import json
from contextlib import closing
from pathlib import Path

from scripts.forked import Server, load_kernels

SNAPSHOT = Path(__file__).parents[1] / "tests" / "compatibility" / "openapi.json"


def main() -> None:
    load_kernels()
    with closing(Server(memory=True)) as server:
        server.wait_until_ready()
        document = server.http.get("/openapi.json").raise_for_status().json()
    SNAPSHOT.write_text(json.dumps(document, indent=1, sort_keys=True) + "\n")
    print(f"Wrote {SNAPSHOT}")


if __name__ == "__main__":
    main()
