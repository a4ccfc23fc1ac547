"""The operators against their literal definitions, and the laws that the paper states of them."""

import random
from fractions import Fraction
from operator import matmul, or_

import numpy as np
import pytest

from pdtn import Distribution, InputError, dominates, inf, schedule, sup
from support import oracle

STEPS = 6
TOP, BOTTOM = Distribution.top(STEPS), Distribution.bottom(STEPS)
seeds = pytest.mark.parametrize("seed", range(25))


def exact_triple(seed):
    """Any members of the paper's set, not only those that a profile can give."""
    dice = random.Random(seed)

    def row(length):
        weights = [dice.choice((0, 0, 1, 2, 5)) for _ in range(length + 1)]
        return [Fraction(weight, sum(weights) or 1) for weight in weights[:-1]]

    return [[row(STEPS - sent) for sent in range(STEPS)] for _ in range(3)]


def real(exact):
    return Distribution(oracle.as_cdf(exact))


def triple(seed):
    return [*map(real, exact_triple(seed))]


@seeds
def test_a_profile_gives_the_papers_delivery_distribution(seed):
    profile = [Fraction(quarters, 4) for quarters in random.Random(seed).choices(range(5), k=STEPS)]
    np.testing.assert_allclose(Distribution.from_profile(profile).cdf, oracle.as_cdf(oracle.from_profile(profile)))


@seeds
def test_each_operator_matches_its_definition(seed):
    a, b, _ = exact_triple(seed)
    for operator, expected in (
        (matmul, oracle.forward(a, b)),
        (or_, oracle.duplicate(a, b)),
        (schedule, oracle.schedule(a, b)),
        (sup, oracle.bound(max, a, b)),
        (inf, oracle.bound(min, a, b)),
    ):
        np.testing.assert_allclose(operator(real(a), real(b)).cdf, oracle.as_cdf(expected), atol=1e-12)
    for first, second in ((a, b), (a, a), (oracle.duplicate(a, b), a), (a, oracle.duplicate(a, b))):
        assert dominates(real(first), real(second)) == oracle.dominates(first, second)


@seeds
def test_forwarding_is_associative_and_not_commutative(seed):
    a, b, c = triple(seed)
    assert (a @ b) @ c == a @ (b @ c)
    assert a @ b != b @ a
    assert a @ TOP == TOP @ a == a
    assert a @ BOTTOM == BOTTOM @ a == BOTTOM


@seeds
def test_duplication_is_associative_and_commutative(seed):
    a, b, c = triple(seed)
    assert (a | b) | c == a | (b | c)
    assert a | b == b | a
    assert a | BOTTOM == a
    assert a | TOP == TOP


@seeds
def test_the_order_is_a_lattice(seed):
    a, b, c = triple(seed)
    for join, meet in ((sup, inf), (inf, sup)):
        assert join(a, a) == a
        assert join(a, b) == join(b, a)
        assert join(join(a, b), c) == join(a, join(b, c))
        assert join(a, meet(a, b)) == a
    for chain in ([TOP, a | b, sup(a, b), a, inf(a, b), BOTTOM], [sup(a, b), b, inf(a, b)]):
        assert all(dominates(upper, lower) for place, upper in enumerate(chain) for lower in chain[place:])
    assert not dominates(inf(a, b), sup(a, b))


@seeds
def test_the_lemma_and_its_corollary(seed):
    a, worse, other = triple(seed)
    better = sup(worse, other)
    assert dominates(a | better, a | worse)
    assert dominates(a | worse, a)
    assert not dominates(a, a | worse)


@seeds
def test_better_news_from_a_neighbour_never_hurts(seed):
    """This is why Algorithm 1 only ever climbs."""
    a, b, c = triple(seed)
    assert dominates(a @ sup(b, c), a @ b)
    assert dominates(schedule(a, b), a)


def test_scheduling_keeps_its_first_operand_where_neither_is_better():
    early, sure = Distribution.from_profile([0.5, 0]), Distribution.from_profile([0, 1])
    assert not dominates(early, sure) and not dominates(sure, early)
    assert schedule(early, sure).cdf.tolist() == [[0.5, 0.5], [0, 1]]
    assert schedule(sure, early) == sure


def test_copies_that_arrive_on_one_step_count_once():
    """The printed formula gives 1/2 or 1 here, as its integrals include the step or not."""
    half = Distribution.from_profile([0.5])
    assert (half | half).pmf.tolist() == [[0.75]]


def test_rounding_does_not_decide_the_order():
    rounded, plain = Distribution([[0.1 + 0.2, 0.4], [0, 0]]), Distribution([[0.3, 0.5], [0, 0]])
    assert dominates(plain, rounded)
    assert schedule(rounded, plain) == plain


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Distribution([0.5, 1]), "square"),
        (lambda: Distribution([[0.5, 1], [1]]), "square"),
        (lambda: Distribution([[0.5, 0.4], [0, 0]]), "never falls"),
        (lambda: Distribution([[0, 0], [0.5, 0.5]]), "before its send step"),
        (lambda: Distribution([[1.5]]), "1 or less"),
        (lambda: Distribution([[float("nan")]]), "1 or less"),
        (lambda: Distribution.from_profile([]), "list of probabilities"),
        (lambda: Distribution.from_profile([0.5, 2]), "list of probabilities"),
        (lambda: Distribution.from_profile([0.5] * 10_001), "up to 10000 steps"),
        (lambda: TOP @ Distribution.top(2), "6 and 2 steps"),
        (lambda: sup(TOP, 0.5), "not a Distribution"),
    ],
)
def test_what_is_no_distribution_is_refused(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
