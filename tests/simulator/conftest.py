import logging
import warnings

import pytest


@pytest.fixture(scope="package", autouse=True)
def quiet_brian2():
    """Brian2 logs all the code that it generates, and capturing that is slow."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import brian2  # noqa: F401
    logging.getLogger("brian2").setLevel(logging.WARNING)
