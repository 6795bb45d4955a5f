"""The ways in which computing a baseline can fail."""

from aoi_env.base.errors import InputError


class NotConverged(RuntimeError):
    """The solver could not reach a result that it can stand behind."""


class TooLarge(InputError):
    """The scenario has more routes, or its grid needs more memory, than the solver takes on. It is an `InputError`."""


class NeverSend(InputError):
    """Under a bounded penalty, sends cost more than they save. So there is no sender from which to measure a gap."""
