"""Who may use a run's broker, and for what."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from pdtn_agent.protocol.topics import Topics, token
from pdtn_emulator.launchers.passwords import hashed_passwords, new_password


@dataclass(frozen=True)
class Login:
    username: str
    writes: Sequence[str]
    reads: Sequence[str]
    password: str = field(default_factory=new_password, repr=False)


def login_of(username: str, run: str, senders: Sequence[str]) -> Login:
    """It may speak as the senders and no one else, and hear what is meant for them."""
    topics = Topics(run)
    return Login(
        username,
        writes=[f"{topics.prefix}/{token(sender)}/#" for sender in senders],
        reads=[topics.all_adverts(), *map(topics.inbox, senders)],
    )


def observer_login(run: str) -> Login:
    return Login("observer", writes=(), reads=[f"{Topics(run).prefix}/#"])


def password_file(logins: Sequence[Login]) -> str:
    return hashed_passwords({login.username: login.password for login in logins})


def acl_file(logins: Sequence[Login]) -> str:
    def rules(login: Login) -> Iterator[str]:
        yield f"user {login.username}\n"
        yield from (f"topic write {topic}\n" for topic in login.writes)
        yield from (f"topic read {topic}\n" for topic in login.reads)

    return "".join(rule for login in logins for rule in rules(login))
