"""Bennett's estimate doubts work that no protocol from a thermal start could have done."""

import numpy as np
import pytest
from helpers import agrees

from thermojax.equilibrium import bennett

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dragged(random, counts=(2000, 2000), spread=1.5):
    """Gaussian work, with ΔF = 3."""
    ends = zip((3, -3), counts, strict=True)
    return [random.normal(change + spread**2 / 2, spread, count) for change, count in ends]


def squeezed(random, counts=(2000, 2000), ratio=4.0):
    """The skewed work of a spring whose stiffness jumps by `ratio`."""
    ends = zip((ratio, 1 / ratio), counts, strict=True)
    return [(factor - 1) / 2 * random.chisquare(1, count) for factor, count in ends]


@pytest.mark.parametrize("counts", [(2, 2), (5, 500), (500, 10), (200, 200)])
def test_good_work_is_not_doubted(counts, recwarn):
    random = np.random.default_rng(0)
    for _ in range(20):
        for spread in (1e-6, 1e-3, 1.0, 5.0):
            bennett(*dragged(random, counts, spread))
        for ratio in (1.01, 30.0):
            bennett(*squeezed(random, counts, ratio))
    assert all(str(w.message).startswith("the forward and reverse work hardly") for w in recwarn)


def test_skewed_work_in_joules_gives_the_free_energy():
    random, kT = np.random.default_rng(0), 4e-21
    found = [bennett(*(kT * w for w in squeezed(random)), kT).value / kT for _ in range(20)]
    assert agrees(found, np.log(4) / 2)
    assert not agrees(found, np.log(4))


@pytest.mark.parametrize(("change", "slip"), [(0.0, 0.0), (2.0, 2e-7), (2.0, -2e-7)])
def test_work_without_spread_may_differ_by_rounding(change, slip):
    found = bennett(np.full(500, change), np.full(900, slip - change))
    assert found.value == pytest.approx(change, abs=1e-6)


@pytest.mark.parametrize(("mean", "spread"), [(-2.0, 1.0), (-0.1, 1.0), (-0.01, 0.0), (-30.0, 1.0)])
def test_a_cycle_that_gives_out_work_breaks_the_second_law(mean, spread):
    with pytest.warns(UserWarning, match="second law"):
        bennett(*np.random.default_rng(0).normal(mean, spread, (2, 5000)))


@pytest.mark.parametrize("protocol", [dragged, squeezed])
@pytest.mark.parametrize(
    "mistake",
    [
        lambda forward, reverse: (forward, reverse, 2.0),
        lambda forward, reverse: (forward, reverse, 0.5),
        lambda forward, reverse: (4e-21 * forward, 4e-21 * reverse),
        lambda forward, reverse: (forward, -reverse),
        lambda forward, reverse: (forward[abs(forward - forward.mean()) < 1], reverse),
    ],
    ids=["high kT", "low kT", "joules", "sign", "narrow start"],
)
def test_mistakes_break_crookss_relation(protocol, mistake):
    work = protocol(np.random.default_rng(0))
    bennett(*work)
    with pytest.warns(UserWarning, match="Crooks"):
        bennett(*mistake(*work))
