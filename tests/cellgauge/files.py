import numpy as np

HEADER = ["Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC", "State of Charge / 1"]


def write_log(path, recording, columns=5):
    """A recording as BDF CSV, with only its first `columns` columns."""
    table = (recording.time_s, recording.voltage_v, recording.current_a, recording.temperature_c, recording.soc)
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, np.column_stack(table[:columns]), "%.6f", ",", header=",".join(HEADER[:columns]), comments="")
    return path
