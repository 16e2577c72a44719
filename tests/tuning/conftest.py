import itertools

import numpy as np
import pytest

from support import api


class Run:
    """A track's Results, with the filtered estimates as arrays."""

    def __init__(self, track_id, results):
        self.id, self.results = track_id, results
        assert not [result for result in results if result["status"] == "rejected"][:1]
        self.outliers = [i for i, result in enumerate(results) if result["status"] == "outlier"]
        self.mean = np.array([result["filtered"]["mean"] for result in results])
        self.sd = np.sqrt([np.diag(result["filtered"]["cov"]) for result in results])
        self.learned = results[-1].get("learned")


@pytest.fixture
def run(http, track_id):
    """Sends measurements to a new track, made from a config or from a profile's name."""
    numbers = itertools.count()

    def run(measurements, config="default"):
        name = f"{track_id}-{next(numbers)}"
        if isinstance(config, str):
            return Run(name, api.send(http, name, measurements, reply="filtered", profile=config))
        api.create(http, name, config)
        return Run(name, api.send(http, name, measurements, reply="filtered"))

    return run
