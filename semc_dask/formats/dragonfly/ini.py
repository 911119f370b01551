"""The syntax of Dragonfly's config.ini."""

import re
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.formats.files.limits import MOST_REFERENCES
from semc_dask.formats.files.text import content_lines, number, unquoted

_SWITCH = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}


class Ini:
    """Sections of keys. configparser would join indented lines and keep quotes, and knows no `:::`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sections: dict[str, dict[str, str]] = {}
        keys = None
        for place, line in content_lines(path, "a Dragonfly config"):
            if header := re.fullmatch(r"\[([^]]*)\](?:[#;].*)?", line):
                keys = self.sections.setdefault(header[1].strip().lower(), {})
            elif (pair := re.fullmatch(r"([^=:]+)[=:](.*)", line)) and keys is not None:
                keys[pair[1].strip().lower()] = unquoted(pair[2]) or ""
            else:
                raise InputError(
                    path,
                    f"line {place}, {line[:60]!r}, is not a 'key = value' under a [section]",
                    "Correct the line, or start it with # if it is a comment",
                )

    def value(self, section: str, key: str) -> str | None:
        """The value at the end of any chain of `section:::key`; None if it is unset."""
        chain = [(section, key)]
        while True:
            keys = self.sections.get("default", {}) | self.sections.get(chain[-1][0], {})
            text = keys.get(chain[-1][1], "")
            if ":::" not in text:
                break
            target_section, target_key = (part.strip().lower() for part in text.split(":::", 1))
            if (target_section, target_key) in chain:
                raise InputError(self.path, f"{key} leads round in a circle through {text}", "Give a value instead")
            if len(chain) > MOST_REFERENCES:
                cause = f"{key} leads through more than {MOST_REFERENCES} references"
                raise InputError(self.path, cause, "Give a value instead")
            chain.append((target_section, target_key))
        if not text and len(chain) > 1:
            cause = f"{key} refers to {':::'.join(chain[-1])}, which is not set"
            raise InputError(self.path, cause, "Set it, or give the value itself")
        return text or None

    def positive(self, section: str, key: str, may_be_thousands: bool = False) -> float | None:
        """A number above 0."""
        if (text := self.value(section, key)) is None:
            return None
        if (value := number(self.path, key, text, may_be_thousands)) < 1e-30:
            raise InputError(self.path, f"{key} = {text} is not a positive number", "Correct it")
        return value

    def switch(self, section: str, key: str, default: bool) -> bool:
        """A 0 or 1, or a word that means one."""
        if (text := self.value(section, key)) is None:
            return default
        if (word := re.sub(r"[.,]0*$", "", text.lower())) not in _SWITCH:
            raise InputError(self.path, f"{key} = {text} is neither 0 nor 1", "Give 1 for on and 0 for off")
        return _SWITCH[word]

    def choice(self, section: str, key: str, choices: tuple[str, ...]) -> str | None:
        """One of some lower-case words."""
        if (text := self.value(section, key)) is not None and text.lower() not in choices:
            raise InputError(self.path, f"{key} = {text} is unknown", f"Give one of {', '.join(choices)}")
        return text and text.lower()
