"""Passwords for the brokers that pdtn starts, and the file of their hashes, in Mosquitto's format."""

import base64
import hashlib
import hmac
import secrets
from collections.abc import Mapping

# Mosquitto's own choices. The passwords are random and long, so more rounds would only slow the logins.
_HASH_ROUNDS, _SALT_BYTES = 101, 12


def new_password() -> str:
    return secrets.token_hex(16)


def _line(username: str, password: str, salt: bytes) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return f"{username}:$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def hashed_passwords(passwords: Mapping[str, str]) -> str:
    """The text of a password file, for these passwords by user name."""
    return "".join(f"{_line(*login, secrets.token_bytes(_SALT_BYTES))}\n" for login in passwords.items())


def is_listed(username: str, password: str, password_file: str) -> bool:
    return any(
        hmac.compare_digest(line.encode(), _line(username, password, base64.b64decode(line.split("$")[-2])).encode())
        for line in password_file.splitlines()
    )
