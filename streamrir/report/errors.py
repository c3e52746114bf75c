"""Errors whose message is meant for the user: it names the cause and the remedy."""


class InputError(ValueError):
    """An argument, block or file cannot be used."""


class DeviceError(RuntimeError):
    """The sound card cannot be opened, or was lost."""
