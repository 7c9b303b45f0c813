import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    # The tests run in several processes, which would fight over the cores with more threads.
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    # Or each full collection of garbage would walk through all of torch.
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(autouse=True, scope="session")
def private_kernel_cache(tmp_path_factory):
    os.environ["MLIS_CACHE_DIR"] = str(tmp_path_factory.mktemp("kernels"))
