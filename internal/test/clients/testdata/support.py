"""What the scripts share. A script fails by raising, or if a library logs a complaint."""

import asyncio
import inspect
import logging
import sys


def equal(got, want):
    if got != want:
        raise AssertionError(f"got {got!r}, want {want!r}")


class Calls:
    """Notes which of a class's public methods a script has called."""

    def __init__(self, cls, but=()):
        self.missing = {name for name, member in vars(cls).items() if inspect.isfunction(member) and name[0] != "_"} - set(but)

    def of(self, target):
        missing = self.missing

        class Proxy:
            def __getattr__(self, name):
                missing.discard(name)
                return getattr(target, name)

        return Proxy()

    def require_all(self):
        equal(self.missing, set())


class Complaints(logging.StreamHandler):
    """A library that cannot parse an event only logs it."""

    count = 0

    def emit(self, record):
        self.count += 1
        super().emit(record)


def run(main):
    complaints = Complaints()
    logging.basicConfig(level=logging.WARNING, handlers=[complaints])
    asyncio.run(asyncio.wait_for(main(), 60))
    sys.exit(complaints.count > 0)
