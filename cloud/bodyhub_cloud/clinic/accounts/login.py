"""Checking a password, at a pace too slow for guessing."""

import math

from sqlalchemy import Connection, delete, insert, select

from bodyhub_cloud.clinic.accounts import credentials, users
from bodyhub_cloud.core.clock import MINUTE_US, SKEW_US, now_us
from bodyhub_cloud.storage.sql.account_tables import login_attempts
from bodyhub_cloud.storage.sql.database import Database, take_lock
from bodyhub_shared.errors import BodyhubError

WINDOW_US = 15 * MINUTE_US
# Failures allowed in the window. The first limit is the lowest, so that someone at one address
# cannot lock an account's owner out at another.
PER_ACCOUNT_AND_ADDRESS = 5
PER_ACCOUNT = 20
PER_ADDRESS = 50
_attempt = login_attempts.c


class ThrottledError(BodyhubError):
    def __init__(self, wait_us: int) -> None:
        minutes = math.ceil(wait_us / MINUTE_US)
        super().__init__("There were too many wrong passwords", f"Try again in {minutes} min.")
        self.wait_s = minutes * 60


def check_password(database: Database, username: str, password: str, address: str) -> bool:
    account = _account(username)
    with database.write() as db:  # it counts as a failure from the start, so a burst cannot race
        _count_attempt(db, account, address)
        password_hash = users.password_hash(db, username)
    if not credentials.password_matches(password_hash, password):
        return False
    with database.write() as db:
        own = (_attempt.account == account, _attempt.address == address)
        db.execute(delete(login_attempts).where(*own))
    return True


def forget_failures(db: Connection, username: str) -> None:
    db.execute(delete(login_attempts).where(_attempt.account == _account(username)))


def _account(username: str) -> str:
    return credentials.digest(users.normalise(username))


def _count_attempt(db: Connection, account: str, address: str) -> None:
    take_lock(db, "login")
    time_us = now_us()
    recent = _attempt.time_us.between(time_us - WINDOW_US + 1, time_us + SKEW_US)
    db.execute(delete(login_attempts).where(~recent))
    same_account, same_address = _attempt.account == account, _attempt.address == address
    newest_first = select(_attempt.time_us).order_by(_attempt.time_us.desc()).limit(1)
    blocking_us = [
        db.scalar(newest_first.where(condition).offset(limit - 1))
        for condition, limit in (
            (same_account & same_address, PER_ACCOUNT_AND_ADDRESS),
            (same_account, PER_ACCOUNT),
            (same_address, PER_ADDRESS),
        )
    ]
    if any(blocking_us):
        raise ThrottledError(max(filter(None, blocking_us)) + WINDOW_US - time_us)
    db.execute(insert(login_attempts).values(account=account, address=address, time_us=time_us))
