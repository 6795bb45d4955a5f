"""The time that ping -D, or a script, puts in front of each line of a log."""

import math
import re
from datetime import date

_EPOCH = re.compile(r"\s*\[?(\d{9,10}(?:[.,]\d+)?|\d{13})\]?(?:[\s:|,;-]+|$)")
_CLOCK = re.compile(
    r"\W{0,3}(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)[ T_]+|(?:(?!from)[\w./,-]+ +){0,4}?)"
    r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\da-f]|:[\da-f:])(?: ?([AP]M))?"
    r"(?:Z| ?([-+]\d\d):?(\d\d))?(?: [A-Z]{3,4}\b(?<!PING))?(?: \d{4}\b)?[\s\]):|,;>-]*"
)
_HOUR, _DAY = 3600, 86_400
_PUT_BACK = 2 * _HOUR  # A time of day that falls by less is the end of summer time, and not the next day.
_WHOLE_SECONDS = 11  # A time since 1970 with more characters has a fraction, or is in milliseconds.
_LATEST_EPOCH = 1e11  # In seconds. A larger time since 1970 is in milliseconds.


class Stamps:
    """Of a date that does not start with the year only the time of day is used, since 03/04 may be either of two."""

    def __init__(self) -> None:
        self.are_fine = False  # Whether any had a fraction of a second.
        self._latest = 0.0

    def split(self, line: str) -> tuple[str, float]:
        """The line without its stamp, and the stamp in seconds; NaN if it has none."""
        line = line if line.isascii() else line.replace("\u00a0", " ")
        if line.startswith("64 bytes"):
            return line, math.nan
        if epoch := _EPOCH.match(line):
            digits = epoch[1]
            seconds = float(digits.replace(",", "."))
            self.are_fine = self.are_fine or len(digits) > _WHOLE_SECONDS
            return line[epoch.end() :], seconds / 1e3 if seconds > _LATEST_EPOCH else seconds
        if not (clock := _CLOCK.match(line)):
            return line, math.nan
        year, month, day, hour, minute, second, half, zone, zone_minutes = clock.groups()
        self.are_fine |= len(second) > 2
        hours = int(hour) % 12 + (12 if half == "PM" else 0) if half else int(hour)
        seconds = _HOUR * hours + 60 * int(minute) + float(second.replace(",", "."))
        seconds -= _HOUR * int(zone) + 60 * int(zone[0] + zone_minutes) if zone else 0
        try:
            seconds += _DAY * date(int(year), int(month), int(day)).toordinal()
        except (TypeError, ValueError):
            seconds += _DAY * math.ceil((self._latest - seconds - _PUT_BACK) / _DAY)
        self._latest = seconds
        return line[clock.end() :], seconds
