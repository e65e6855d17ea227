"""What vendors call things. A new export format is usually a word or two here.

Patterns match a header in lower case with only its letters and digits left. Earlier patterns win.
"""

from typing import NamedTuple

NAMES = {
    "time": (
        "testtime|totaltime|cumulativetime|progtime|programtime|prog(ramm)?zeit|runtime|testduration|总时间|测试时间",
        "test|elapsed(time)?|timeelapsed|uptime",
        "time|zeit|temps|tiempo|时间",
        "t|rel(ative)?time",
    ),
    "clock": (
        "date(and)?time(isostring|utc|local)?|(unix|epoch)(time|timestamp)?|timestamp(utc|local)?|zeitstempel|绝对时间",
        "dpttime|(real|abs(olute)?|sys(tem)?|local|utc)time|timeutc|ts",
        "date|datum|日期",
    ),
    "voltage": (
        "(cell|battery|batt?|terminal|measured)?(voltage|volts?|potential)(measured)?|ecell|eweece|spannung|tension|电压",
        "mvolts|[uv](cell|batt?)|(cell|batt?)[uv]|ewe",
        "[uv]",
    ),
    "current": (
        "(cell|battery|batt?|measured)?(current|curr?|[mu]?amps)(measured)?|strom|courant|电流",
        "i(cell|batt?)?|(cell|batt?)i|packcurrent",
    ),
    "temperature": (
        r"(cell)?surfacetemp(erature)?t?\d*",
        r"(cell|battery|batt?)temp(erature)?\d*|t(emp)?(cell|batt?)",
        r"(aux)?temp(erature?)?(measured)?t?\d*|logtemp\d*|t\d*|aux\d+|温度",
        r"(ambient|chamber|env|ev)temp(erature)?|t(emp)?amb(ient)?",
    ),
    "soc": ("stateofcharge|(reference|ref|true)soc|soc(reference|ref|true)", "soc"),
    "cell": (
        "cell(id|name|serial)|battery(id|name)",
        "cell(no|number)?|battery|(device|pack|module)id|serial(number)?",
    ),
    "state": ("md|status|command|step(type|name|mode)|zustand|工步类型|状态", "state|mode|direction"),
    "aux_unit": ("units?",),
    "cycle": ("cycle(count|index|number)?",),
}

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

# For each role: unit -> (spellings, factor to the project's unit).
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
    "voltage": {"V": ("v|volts?", 1.0), "mV": ("mv|millivolts?", 1e-3), "uV": ("uv|microvolts?", 1e-6)},
    "current": {
        "A": ("a|amps?|amperes?", 1.0),
        "mA": ("ma|milliamps?|milliamperes?", 1e-3),
        "uA": ("ua|microamps?|microamperes?", 1e-6),
        "nA": ("na", 1e-9),
    },
    "temperature": {
        "C": ("(deg|degrees?|o)?c(elsius)?", 1.0),
        "K": ("k|kelvin", 1.0),
        "F": ("(deg|degrees?|o)?f(ahrenheit)?", 5 / 9),
    },
    "soc": {"1": ("1|fraction|dimensionless", 1.0), "%": ("pct|percent", 0.01)},
}
UNITS["clock"] = UNITS["time"]
UNITS["capacity"] = {"Ah": ("ahr?|amp(ere)?hours?", 1.0), "mAh": ("mahr?", 1e-3), **UNITS["soc"]}
ZERO_CELSIUS = {"K": 273.15, "F": 32.0}
NAMES_THAT_ARE_UNITS = {"amps": "A", "mamps": "mA", "uamps": "uA", "mvolts": "mV"}

DISCHARGING = r"^d$|dchg?|dis?ch|dsg|^dis$|^ela$|entlad|放电|^c[cpr][ _-]?dc$"
CHARGING = r"^c$|chg|charg|^cha$|^lad|充电"
MISSING = (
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
