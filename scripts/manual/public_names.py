"""Reads the tables of docs/reference.md, which are the list of what is public."""

import dataclasses
import inspect
import pkgutil
import re
from typing import NamedTuple

from torchfbp.nn import Topology


class Entry(NamedTuple):
    module: str
    name: str
    members: list[str]

    @property
    def value(self):
        return pkgutil.resolve_name(f"{self.module}:{self.name}")

    @property
    def owner(self):
        """The class that has the members: the entry itself, or what it returns."""
        value = self.value
        return value if inspect.isclass(value) else inspect.signature(value).return_annotation

    @property
    def fields(self):
        """The public fields of a result."""
        if not self.members or self.owner is Topology or not dataclasses.is_dataclass(self.owner):
            return set()
        return {field.name for field in dataclasses.fields(self.owner) if field.name[0] != "_"}


def sections(page):
    """The page, cut before each module's heading."""
    return re.split(r"^(?=## )", page, flags=re.MULTILINE)


def entries(section):
    found = []
    for row in re.findall(r"^\| (`.*)\|$", section, re.MULTILINE):
        names, _, *members = row.split("|")
        found += [Entry(quoted(section)[0], n, quoted("".join(members))) for n in quoted(names)]
    return found


def quoted(text):
    return re.findall(r"`([\w.]+)`", text)
