"""Runs the tests of tests/engines on the CUDA engine, which conftest.py makes their `backend`."""

from ..engines import test_mixed, test_sampling, test_superposed_shots
from ..engines.test_amplitude import *  # noqa: F403
from ..engines.test_check_sums import *  # noqa: F403
from ..engines.test_many_sources import *  # noqa: F403
from ..engines.test_mixed import *  # noqa: F403
from ..engines.test_permanents import *  # noqa: F403
from ..engines.test_photon_numbers import *  # noqa: F403
from ..engines.test_probability import *  # noqa: F403
from ..engines.test_sampling import *  # noqa: F403
from ..engines.test_seeds import *  # noqa: F403
from ..engines.test_stacks import *  # noqa: F403
from ..engines.test_superposed_shots import *  # noqa: F403


def is_slow_on_the_virtual_gpu(test, parameters):
    """Whether a case takes the interpreter seconds, while quicker cases of the same test remain."""
    on_two_devices = parameters.get("backend") == "two devices"
    if test is test_superposed_shots.test_photons_may_move_between_independent_blocks:
        return True
    if test.__module__ == test_superposed_shots.__name__:
        return on_two_devices
    if test is test_mixed.test_mixed_gives_the_shots_of_double:
        return on_two_devices and parameters["kind"] in ("collisions", "sparse")
    if test is test_sampling.test_hundreds_of_photons_keep_their_digits:
        return on_two_devices or sum(parameters["state"]) > 200
    return on_two_devices and test is test_sampling.test_twenty_and_twenty_never_give_an_odd_count
