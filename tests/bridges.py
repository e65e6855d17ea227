"""What each bridge publishes for one moment of a battery, by its public source. The values are made up."""

import json

CELLS_V = [3.301, 3.302, 3.298, 3.305]
SOURCES = {
    "batmon": "batmon:shed/jbd",
    "esphome-jk": "esphome-jk:jk-bms",
    "victron": "victron:N/c0619ab1/battery/512=boat",
    "ovms": "ovms:ovms/me/leaf",
    "battery-emulator": "battery-emulator:BE",
}
IDS = {"batmon": "jbd", "esphome-jk": "jk-bms", "victron": "boat", "ovms": "leaf", "battery-emulator": "BE"}


def burst(layout, current_a=-12.5, cells_v=CELLS_V, celsius=21.0):
    """Topics with payloads, look-alikes included. Positive current charges."""
    voltage_v, numbered = round(sum(cells_v), 3), list(enumerate(cells_v, 1))
    if layout == "batmon":
        found = {f"cell_voltages/{n}": v for n, v in numbered} | {
            "cell_voltages/min": 3.0,
            "cell_voltages/max_index": 4,
        }
        found |= {
            "temperatures/1": celsius,
            "mosfet_status/temperature": 55,
            "soc/balance_current": 0.4,
            "switch/charge": "ON",
        }
        found = {"soc/total_voltage": voltage_v, "soc/current": current_a} | found
        return [(f"shed/jbd/{topic}", str(value)) for topic, value in found.items()]
    if layout == "esphome-jk":
        found = {f"jk-bms_cell_voltage_{n}": v for n, v in numbered} | {
            f"cell_voltage_{n}": "0.000" for n in range(len(cells_v) + 1, 25)
        }
        found |= {"min_cell_voltage": 3.0, "cell_resistance_1": 0.05, "mosfet_temperature": 55, "heating_current": 3}
        found |= {
            "total_voltage": voltage_v,
            "current": current_a,
            "temperature_sensor_1": celsius,
            "temperature_sensor_2": -200,
        }
        return [(f"jk-bms/sensor/{name}/state", str(value)) for name, value in found.items()]
    if layout == "victron":
        found = {"Dc/0/Voltage": voltage_v, "Dc/0/Current": current_a, "Dc/0/Temperature": celsius, "Soc": 55}
        found |= {"System/NrOfCellsPerBattery": len(cells_v), "Balances/Cell1": 1} | {
            f"Voltages/Cell{n}": v for n, v in numbered
        }
        return [(f"N/c0619ab1/battery/512/{path}", json.dumps({"value": value})) for path, value in found.items()]
    if layout == "ovms":
        found = {"v/b/voltage": voltage_v, "v/b/current": -current_a, "v/b/temp": celsius, "v/b/12v/voltage": 12.6}
        found |= {"v/b/c/voltage": ",".join(map(str, cells_v)), "v/b/c/temp": "20,21", "v/b/p/voltage/avg": 3.3}
        return [(f"ovms/me/leaf/metric/{name}", str(value)) for name, value in found.items()]
    info = {"SOC": 61.2, "battery_voltage": voltage_v, "battery_current": current_a}
    info |= {"temperature_min": celsius - 1, "temperature_max": celsius + 1}
    info |= {"cell_min_voltage": min(cells_v), "cell_max_voltage": max(cells_v)}
    return [
        ("BE/spec_data", json.dumps({"cell_voltages": cells_v, "cell_balancing": [False] * 4})),
        ("BE/info", json.dumps(info)),
    ]
