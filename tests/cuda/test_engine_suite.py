"""Runs the tests of tests/engines on the CUDA engine, which conftest.py makes their `backend`."""

from ..engines.test_mixed import *  # noqa: F403
from ..engines.test_permanents import *  # noqa: F403
from ..engines.test_probability import *  # noqa: F403
from ..engines.test_sampling import *  # noqa: F403
from ..engines.test_seeds import *  # noqa: F403
