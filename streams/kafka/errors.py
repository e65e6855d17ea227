"""What goes wrong between a client and the cluster."""

from estimators.errors import CellgaugeError


class BrokerError(CellgaugeError):
    """The broker cannot be reached, refuses us, or is not set up as needed."""
