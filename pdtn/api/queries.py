"""Answers that need no run."""

from pdtn.api.arguments import Overrides, Time, overriding
from pdtn_core.delivery.algebra import Distribution, of_links
from pdtn_core.delivery.guarantee import Condition, parse_guarantee
from pdtn_core.errors import InputError
from pdtn_core.units import optional_duration, parse_size
from pdtn_emulator.central.reference import Reference
from pdtn_emulator.common.values import parse_time
from pdtn_emulator.jobs.predict import predicting
from pdtn_emulator.jobs.predict.answer import Prediction, Question
from pdtn_emulator.jobs.routes import Routes, routes_of
from pdtn_emulator.scenario.loading import Source, load
from pdtn_emulator.scenario.scenario import Scenario


def routes(
    scenario: Source,
    destination: str,
    *,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> Routes:
    """Every node's time-interval next-hop table toward `destination`."""
    loaded = load(scenario, overriding(overrides, policy, copies, step))
    destination = loaded.node(destination)
    return routes_of(destination, Reference(loaded).tables_toward(destination))


def _question(
    loaded: Scenario,
    source: str,
    destination: str,
    lifetime: Time | None,
    guarantee: str | Condition | None,
    size: int | str,
) -> Question:
    lifetime_s = optional_duration(lifetime)
    if lifetime_s is not None and lifetime_s < 0:
        raise InputError(f"the lifetime {lifetime} is negative")
    condition = parse_guarantee(guarantee) if isinstance(guarantee, str) else guarantee
    if condition is not None and not callable(condition):
        raise InputError(f"a guarantee is text such as 'P(delivered) >= 0.9', or a function; {guarantee!r} is neither")
    return Question(loaded.node(source), loaded.node(destination), lifetime_s, condition, parse_size(str(size)))


def predict(
    scenario: Source,
    source: str,
    destination: str,
    *,
    at: Time | None = None,
    lifetime: Time | None = None,
    guarantee: str | Condition | None = None,
    size: int | str = 0,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> Prediction:
    """What will become of a bundle sent `at` a time, by default the start of the run, among the scenario's own.

    `guarantee` is text, or your own function of a `Delay`. It must stay true for any better delay.
    """
    loaded = load(scenario, overriding(overrides, policy, copies, step))
    sent_s = loaded.file.start if at is None else parse_time(str(at), loaded.file.zone)
    question = _question(loaded, source, destination, lifetime, guarantee, size)
    return predicting.predict_at(Reference(loaded), question, sent_s)


def predict_by_send_time(
    scenario: Source,
    source: str,
    destination: str,
    *,
    lifetime: Time | None = None,
    guarantee: str | Condition | None = None,
    size: int | str = 0,
    policy: str | None = None,
    copies: int | None = None,
    step: Time | None = None,
    overrides: Overrides = None,
) -> list[Prediction]:
    """`predict` for each interval of send times, which tells when to send."""
    loaded = load(scenario, overriding(overrides, policy, copies, step))
    return predicting.predict_by_send_time(
        Reference(loaded), _question(loaded, source, destination, lifetime, guarantee, size)
    )


def link_distribution(scenario: Source, sender: str, receiver: str, *, overrides: Overrides = None) -> Distribution:
    """The paper's D_xy: from each send step, when a bundle first gets from `sender` to `receiver`."""
    loaded = load(scenario, overrides)
    return of_links(loaded.links, loaded.node(sender), loaded.node(receiver), loaded.grid)
