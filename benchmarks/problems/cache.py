"""Keep the problems whose answers are slow on disk. The folder is safe to delete."""

import hashlib
import inspect
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import cloudpickle
import numpy as np
import scipy

HERE = Path(__file__).parent
FOLDER = HERE.parent / ".cache"
SHARED = [HERE / f"{name}.py" for name in ("densities", "quadrature", "record")]
SLOW_SECONDS = 0.3  # a quicker answer is not worth its megabytes


def path_of(maker, seed):
    """A change to the maker's module, the shared helpers or the libraries gives a new path."""
    sources = [path.read_bytes() for path in (Path(inspect.getfile(maker)), *SHARED)]
    key = repr((sources, seed, sys.version, np.__version__, scipy.__version__))
    return FOLDER / f"{maker.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.pickle"


def cached(maker, seed):
    """`maker(default_rng(seed))`, from the disk if it is there."""
    path = path_of(maker, seed)
    if path.exists():
        return cloudpickle.loads(path.read_bytes())
    start = time.process_time()
    problem = maker(np.random.default_rng(seed))
    if time.process_time() - start >= SLOW_SECONDS:
        with suppress(OSError):  # a read-only checkout only loses the speed
            FOLDER.mkdir(exist_ok=True)
            part = path.with_suffix(f".{os.getpid()}")
            part.write_bytes(cloudpickle.dumps(problem))
            part.replace(path)
    return problem
