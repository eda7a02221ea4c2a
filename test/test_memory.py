import gc

import pytest
from scenarios import ring

from sensorsel_ros import parse_scenario, simulate


@pytest.mark.parametrize("own", [(0, 10, 10), (700, 10, 10), (123, 4, 5)])
def test_a_simulation_leaves_the_callers_garbage_collector_as_it_was(own):
    before = gc.get_threshold()
    gc.set_threshold(*own)
    own = gc.get_threshold()
    try:
        simulate(parse_scenario(ring(4)), 1)
        assert gc.get_threshold() == own
    finally:
        gc.set_threshold(*before)
