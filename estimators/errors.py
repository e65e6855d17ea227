"""Errors that a user can act on. The command line prints their text and no traceback."""


class CellgaugeError(Exception):
    """Base of every error that names a cause the user can mend. Its text is a message for that user."""


class ModelError(CellgaugeError):
    """A model is missing, damaged, too new, or lacks what an estimator needs."""


class DataError(CellgaugeError):
    """Samples or training data cannot serve the purpose they were given for."""


class StateError(CellgaugeError):
    """A saved state is damaged, too new, or belongs to another estimator."""
