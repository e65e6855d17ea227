"""What vendors call things. A new export format is usually a word or two here.

Patterns match a header in lower case with only its letters and digits left. Earlier patterns win. A header that
matches none of `NAMES` as a whole is read word by word, by `MEANINGS`.
"""

from typing import NamedTuple

NAMES = {
    "time": (
        "testtime|totaltime|cumulativetime|progtime|programtime|prog(ramm)?zeit|runtime|testduration|总时间|测试时间",
        "test|elapsed(time)?|timeelapsed|uptime|mstoday",
        "time|(uhr)?zeit|temps|heure|tiempo|hora|时间",
        "t|rel(ative)?time",
    ),
    "clock": (
        "date(and)?time(isostring|utc|local)?|(unix|epoch)(time|timestamp)?|timestamp(utc|local)?|zeitstempel|绝对时间",
        "dpttime|(real|abs(olute)?|sys(tem)?|local|utc)time|timeutc|ts|last(changed|updated|reported)(ts)?"
        "|(created|recorded|measured|logged|received)at",
        "(test|checkup|measurement)?date|datum|fecha|日期",
    ),
    "voltage": (
        "(pack|(hv|highvoltage|traction)(battery|batt?|pack)?)(voltage|volts?)",
        "(cell|battery|batt?|terminal|measured)?(voltage|volts?|potential)(measured)?|ecell|eweece|spannung|tension|电压",
        "mvolts|[uv](cell|batt?)|(cell|batt?)[uv]|ewe",
        "[uv]",
    ),
    "current": (
        "(hv|highvoltage|traction)(battery|batt?|pack)?(current|amps)",
        "(cell|battery|batt?|measured)?(current|curr?|[mu]?amps)(measured)?|strom|courant|电流",
        "i(cell|batt?)?|(cell|batt?)i|packcurrent",
    ),
    "temperature": (
        r"(cell)?surfacetemp(erature)?t?\d*",
        r"(cell|battery|batt?)temp(erature)?\d*|t(emp)?(cell|batt?)",
        r"(aux)?temp(erature?)?(measured|sensor|probe)?t?\d*|logtemp\d*|t\d*|aux\d+|温度",
        r"(ambient|chamber|env|ev)temp(erature)?|t(emp)?amb(ient)?",
    ),
    "soc": ("stateofcharge|(reference|ref|true)soc|soc(reference|ref|true)", "soc"),
    "cell": (
        "cell(id|name|serial)|battery(id|name)",
        "cell(no|number)?|battery|(device|pack|module|bms|vehicle)(id|name)|serial(number)?|inst(ance)?",
    ),
    "state": ("md|status|command|step(type|name|mode)|zustand|工步类型|状态", "state|mode|direction"),
    "flag": ("(is|battery|batt?)?(dis)?charging",),
    "aux_unit": ("units?",),
    "cycle": ("cycle(count|index|number)?",),
    # These are known by their words alone.
    "charge_current": (),
    "discharge_current": (),
    "min_cell": (),
    "max_cell": (),
    "min_temperature": (),
    "max_temperature": (),
}
QUANTITIES = {
    "clock": "time",
    "charge_current": "current",
    "discharge_current": "current",
    "min_cell": "voltage",
    "max_cell": "voltage",
    "min_temperature": "temperature",
    "max_temperature": "temperature",
}
"""What a role measures, where that is not the role's own name."""

MEANINGS = {
    "time": "time timestamp datetime zeit zeitpunkt horodatage seconds millis milliseconds 时间",
    "voltage": "voltage voltages volt volts vol spannung tension tensione voltaje spanning 电压",
    "current": "current curr cur amps amperage strom courant corriente corrente stroom 电流",
    "temperature": "temperature temperatures temperatur temperatura temp temps ntc 温度",
    "other quantity": "power energy capacity resistance res impedance soc soh frequency speed wh kwh ah mah ohm",
    "cell": "cell cells bcell zelle zellen zell cellule celda 单体 电芯",
    "battery": "battery batteries batt bat batterie bateria batteria akku accu bank string shunt probe dc 电池",
    "pack": "pack total sum summed stack hv traction overall gesamt 总",
    "monitor": "bms monitor smartshunt bmv",
    "lowest": "min minimum lowest low 最低",
    "highest": "max maximum highest high 最高",
    "average": "avg ave average mean 平均",
    "charge": "charge charging chg lade 充电",
    "discharge": "discharge discharging dchg dischg dsg entlade 放电",
    # Another part of the installation, unless the battery is named after it, as in "inverter battery voltage".
    "elsewhere": "pv solar panel mppt grid mains ac load output out input inverter charger motor alternator generator "
    "accessory ambient outside outdoor cabin room cpu mos mosfet fet tube board heatsink coolant heat heater heating "
    "axis phase",
    # A setting, a flag or a statistic, and no reading.
    "no reading": "limit target set setpoint request requested alarm warning protection protect fault error status "
    "delta diff difference deviation imbalance balance balancing balancer open ocv nominal rated design float "
    "absorption bulk cutoff threshold recovery starter aux auxiliary auxillary lv midpoint ripple id index "
    "no nr num number position count str switch binary select range allowed available over under insulation "
    "isolation start stop end offset calibration control step cycle remaining left go to since zone 号",
}
CONTROLLER_NAMES = {"voltage": "(input|(dc)?bus)voltage|voltagein|vin", "current": "(avg)?inputcurrent|iin"}
"""In a motor controller's log, which has a motor's current too, these are the battery's."""
SYMBOLS = {"v": "voltage", "u": "voltage", "mv": "voltage", "i": "current", "a": "current", "ma": "current"}
SYMBOLS |= {"t": "temperature"}
"""These name the quantity where no word does, as in `min_cell_v`."""
CELL_STEMS = ("v", "u", "c", "cv", "vc", "cp")
MODULES = ("m", "mod", "module", "s", "seg", "segment", "bmu", "cmu")
"""With numbers and nothing else, these may name a cell's voltage, as in `V_12` and `M2_C5`."""

# The columns of a long table, which has a row for each reading.
LONG_VALUES = "value|val|reading|wert|state|mean"
LONG_LABELS = (
    "(entity|statistic|sensor)(id)?|field|metric(name)?|series|signal(name)?|pid|parameter|variable|topic|quantity",
    "measurement|name|key|tag|channel|item",
)
LONG_TAGS = "device|host|source|instance|module|pack"
LONG_UNITS = "units?(ofmeasurement)?"
INFLUX_BOOKKEEPING = ("", "result", "table", "_start", "_stop")
"""Every other column of InfluxDB's annotated CSV is a tag, and part of the series' name."""

# The columns of a table of capacities over cycles, beside "cell".
HISTORY_NAMES = {
    "cycles": (
        "(total)?cycles?(count|index|id|number|num|no|nr)?1?|(n|numberof)cycles|cyc|zykl(us|en)|循环(号|序号|次数)?",
        "efcs?|fec|(equivalent(full)?|fullequivalent)cycles?",
    ),
    "capacity": (
        "(dis(charged?|charging|chg)?|dchg|d)(capacity|cap)|(capacity|cap|q)(discharge|dchg|dis|d)|放电容量",
        "(measured|cell|remaining)?(capacity|cap)|kapazit(ae)?t|容量|discharge(?=m?ah)|q",
        "soh|stateofhealth|(capacity)?retention",
    ),
}

# For each quantity: unit -> (spellings, factor to the project's unit, which comes first).
UNITS = {
    "time": {
        "s": ("s|secs?|seconds?|sek", 1.0),
        "ms": ("ms|msec|millis|milliseconds?", 1e-3),
        "us": ("us|micros|microseconds?", 1e-6),
        "ns": ("ns|nanoseconds?", 1e-9),
        "min": ("mins?|minutes?", 60.0),
        "h": ("h|hrs?|(decimal)?hours?", 3600.0),
        "d": ("d|days?", 86400.0),
        "h:m:s": ("(hoursin)?d*h+m+(in)?s+(ms|f+|x+)?", 1.0),
    },
    "voltage": {
        "V": ("v|volts?", 1.0),
        "mV": ("mv|millivolts?", 1e-3),
        "uV": ("uv|microvolts?", 1e-6),
        "kV": ("kv", 1e3),
        "dV": ("decivolts?", 0.1),
        "cV": ("centivolts?", 0.01),
    },
    "current": {
        "A": ("a|amps?|amperes?", 1.0),
        "mA": ("ma|milliamps?|milliamperes?", 1e-3),
        "uA": ("ua|microamps?|microamperes?", 1e-6),
        "nA": ("na", 1e-9),
        "kA": ("ka", 1e3),
        "dA": ("deciamps?", 0.1),
        "cA": ("centiamps?", 0.01),
    },
    "temperature": {
        "C": ("(deg|degrees?|o)?c(elsius)?", 1.0),
        "K": ("k|kelvin", 1.0),
        "F": ("(deg|degrees?|o)?f(ahrenheit)?", 5 / 9),
    },
    "soc": {"1": ("1|fraction|dimensionless", 1.0), "%": ("pct|percent", 0.01)},
}
UNITS["capacity"] = {"Ah": ("ahr?|amp(ere)?hours?", 1.0), "mAh": ("mahr?", 1e-3), **UNITS["soc"]}
OTHER_UNITS = "[km]?w|[km]?wh|m?ah|[km]?ohms?|k?va|hz|rpm|kmh"
ZERO_CELSIUS = {"K": 273.15, "F": 32.0}
NAMES_THAT_ARE_UNITS = {"amps": "A", "mamps": "mA", "uamps": "uA", "mvolts": "mV"}
NAMES_THAT_ARE_UNITS |= {"seconds": "s", "millis": "ms", "milliseconds": "ms", "mstoday": "ms"}

DISCHARGING = r"^d$|dchg?|dis?ch|dsg|^dis$|^ela$|entlad|放电|^c[cpr][ _-]?dc$"
CHARGING = r"^c$|chg|charg|^cha$|^lad|充电"
NOT_CHARGING = r"(^|[ _-])(not?|un)[ _-]?(dis)?ch|未充电"
FLAG_SET, FLAG_CLEAR = r"^(1(\.0*)?|true|on|yes|y)$", r"^(0(\.0*)?|false|off|no|n)$"
UNAVAILABLE = ("unavailable", "unknown")
"""A sensor's own word that it has no reading. An empty field may only mean that it has nothing new."""
MISSING = (
    *UNAVAILABLE,
    "undefined",
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "---",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    "#nv",
)
_ZONES_BY_HOURS: dict[float, str] = {
    **{-10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt", -4: "ast edt", -3: "adt"},
    **{0: "z ut utc gmt wet", 1: "bst west cet mez", 2: "cest mesz eet", 3: "eest msk", 8: "awst", 9: "jst kst"},
    **{-3.5: "nst", -2.5: "ndt", 9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt"},
}
ZONE_HOURS = {name: hours for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}
"""Hours ahead of UTC. Only differences within a log count, so it does no harm that CST is China's too."""
SUMMARY_ROWS = "totals?|sum|summe|average|mean"
SUMMARY_SHEETS = r"statistic|^(step|cycle)s?(_|$)"


class Vendor(NamedTuple):
    """A format, known by one of its headers, and the units it means where it states none."""

    name: str
    mark: str
    units: dict[str, str]


VENDORS = (
    Vendor("Maccor", "dpttime|rec|amphr", {"current": "A"}),  # its time is in minutes or seconds, by a setting
    Vendor("Neware", "cumulativetime|totaltime", {}),
    Vendor("Arbin", "datapoint", {"time": "s", "current": "A"}),
    Vendor("BioLogic", "nschanges|oxred|e(cell|we)v", {}),
    Vendor("Digatron", "progtime|whaccu", {"current": "A"}),
    Vendor("Basytec", "tset[sh]|ahah", {}),
    Vendor("Novonix", "stepposition", {}),
    Vendor("Landt", "datetimeisostring", {}),
    Vendor("PEC", "reasoncode", {}),
    Vendor("BDF", "testtime(s|second|millisecond)", {}),
)
