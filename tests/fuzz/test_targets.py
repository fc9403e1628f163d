import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS

EDGES = [b"\0", b"\xff", b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xc0\0\0", b"\x7f\x80\0\0"]


@st.composite
def damaged(draw, seeds):
    """A good input with a few bytes overwritten, inserted or removed."""
    data = bytearray(draw(st.sampled_from(seeds)))
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.integers(0, len(data)))
        new = draw(st.sampled_from(EDGES) | st.binary(max_size=8))
        data[start : start + draw(st.just(len(new)) | st.integers(0, 40))] = new
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_no_bytes_raise_anything_but_the_decoders_own_error(name):
    target = TARGETS[name]

    @settings(
        max_examples=400,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(damaged(target.seeds()) | st.binary(max_size=100))
    def check(data):
        target.run(data)

    check()


@pytest.mark.parametrize("name", TARGETS)
def test_input_may_end_anywhere(name):
    target = TARGETS[name]
    seed = max(target.seeds(), key=len)
    for length in range(0, len(seed), len(seed) // 300 + 1):
        target.run(seed[:length])
