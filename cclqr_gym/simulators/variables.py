"""An FMU's variables by the names that a task gives them, and the values to set."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.problem.files.task import Task
from cclqr_gym.tables.cells import matches

from .checked import SimulatorError

FLOATS = ("Real", "Float64", "Float32")
LISTED = 20  # names in a message
_ENTRY = re.compile(r"(.*?)\s*\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")


@dataclass(frozen=True)
class Entry:
    """A scalar variable, or the entry at `index` of an array of that `size`.

    The FMU knows the variable by its `slot`, which its aliases share: a kind, and a value reference.
    """

    name: str
    variable: Any
    slot: tuple[str, int]
    index: int
    size: int

    @property
    def kind(self) -> str:
        """The end of the names of the functions that set and get it."""
        return self.slot[0]

    def bounds(self) -> tuple[float, float]:
        variable = self.variable
        low, high = (getattr(variable, side) or getattr(variable.declaredType, side, None) for side in ("min", "max"))
        return float(low or "-inf"), float(high or "inf")


class Variables:
    """Those of a task, checked against the description of the FMU of that `name`.

    `driven` are its inputs and then its disturbances, and `settings` its parameters with their values.
    """

    def __init__(self, description: Any, task: Task, name: str) -> None:
        self._name, self._is_fmi2 = name, description.fmiVersion.startswith("2")
        self._variables = {variable.name: variable for variable in description.modelVariables}
        # The sizes of arrays may be parameters themselves, so those come first.
        self._sizes: dict[int, int] = {}
        for key, value in task.experiment.parameters.items():
            if any(each.causality == "structuralParameter" and not each.dimensions for each in self._named(key)):
                entry = self._entry(key, "parameter")
                self._sizes[entry.variable.valueReference] = self._value(entry, value)
        given = [(self._entry(key, "parameter"), value) for key, value in self._singly(task.experiment.parameters)]
        inputs = [self._signal(key, "input") for key in task.outline.inputs]
        disturbances = [self._signal(key, "input") for key in task.disturbances]
        self.driven, self.outputs = inputs + disturbances, [self._signal(key, "output") for key in task.outline.states]
        self._require_distinct(inputs=inputs, disturbances=disturbances, parameters=[entry for entry, _ in given])
        self._require_distinct(outputs=self.outputs)
        for entry in self.driven:
            causality = entry.variable.causality
            if causality != "input" and (causality, entry.variable.variability) != ("parameter", "tunable"):
                raise SimulatorError(f"{entry.name!r} of {name} is not an input: its causality is {causality}")
        self.settings = [(self._settable(entry), self._value(entry, value)) for entry, value in given]

    def whole(self, entry: Entry) -> list[Any]:
        """All the values of the entry's variable, since an array is set at once. The inputs' places hold None."""
        known = {each.index: value for each, value in self.settings if each.slot == entry.slot}
        known |= {each.index: None for each in self.driven if each.slot == entry.slot}
        if len(known) < entry.size:
            starts = [] if entry.kind == "String" else (entry.variable.start or "").split()
            if len(starts) not in (1, entry.size):
                raise SimulatorError(
                    f"{self._name} has no start values for all {entry.size} entries of {entry.variable.name!r}, "
                    "so give the others in parameters"
                )
            starts *= entry.size // len(starts)
            parse: Any = float if entry.kind in FLOATS else _is_true if entry.kind == "Boolean" else int
            known = {i: parse(start) for i, start in enumerate(starts)} | known
        return [known[i] for i in range(entry.size)]

    def _named(self, name: str) -> list[Any]:
        """The variables of that name, or else of that name in another letter case or spacing."""
        if name in self._variables:
            return [self._variables[name]]
        return [variable for known, variable in self._variables.items() if _folded(known) == _folded(name)]

    def _shape(self, variable: Any) -> tuple[int, ...]:
        return tuple(
            int(each.start if each.variable is None else self._sizes.get(each.valueReference, each.variable.start))
            for each in variable.dimensions or ()
        )

    def _entry(self, name: str, causality: str) -> Entry:
        """In FMI 2 the entry x[1] is a variable of its own. In FMI 3 it is the first of the array x."""
        found, place = self._named(name), tuple[int, ...]()
        if not found and (parts := _ENTRY.fullmatch(name)):
            found, place = self._named(parts[1]), tuple(map(int, parts[2].split(",")))
        elif not found and causality != "parameter":  # a signal may bear its unit, as a log's column may
            known = [each for each in self._variables if not _ENTRY.fullmatch(each)]
            found = [self._variables[known[i]] for i in matches(name, known)]
        if len(found) != 1:
            raise SimulatorError(f"{self._name} has no variable {name!r}; {self._hint(name, causality)}")
        (variable,), shape = found, self._shape(found[0])
        if len(place) != len(shape) or not all(1 <= i <= size for i, size in zip(place, shape, strict=True)):
            first, last = _indexed(variable.name, [1] * len(shape)), _indexed(variable.name, shape)
            what = f"an array, whose entries are {first} to {last}" if shape else "a single value"
            raise SimulatorError(f"{name!r} does not fit {self._name}: {variable.name!r} is {what}")
        if causality != "output":  # of several aliases only one says that it can be set
            aliases = (each for each in self._variables.values() if self._slot(each) == self._slot(variable))
            variable = next((each for each in (variable, *aliases) if _has_start(each)), variable)
        index = int(np.ravel_multi_index([i - 1 for i in place], shape)) if shape else 0
        return Entry(name, variable, self._slot(variable), index, math.prod(shape))

    def _slot(self, variable: Any) -> tuple[str, int]:
        kind = variable.type if variable.type != "Enumeration" else "Integer" if self._is_fmi2 else "Int64"
        return kind, variable.valueReference

    def _hint(self, name: str, causality: str) -> str:
        fitting = [known for known, variable in self._variables.items() if variable.causality == causality]
        near = [variable.name for variable in self._named(name)]
        for candidates in (fitting, list(self._variables)):
            folded = {_folded(known): known for known in candidates}
            ending = [known for key, known in folded.items() if key.endswith(f".{_folded(name)}")]  # tank.area
            ending += [known for key, known in folded.items() if key.startswith(f"{_folded(name)}[")]  # T[1]
            near = near or ending[:3] or [folded[key] for key in difflib.get_close_matches(_folded(name), folded, 1)]
        if near:
            return f"did you mean {' or '.join(map(repr, near))}?"
        return f"its {causality}s are {', '.join(fitting[:LISTED]) or 'none'}"

    def _signal(self, name: str, causality: str) -> Entry:
        if (entry := self._entry(name, causality)).kind not in FLOATS:
            raise SimulatorError(
                f"{name!r} of {self._name} is of the type {entry.variable.type}, but a task's signals are real numbers"
            )
        return entry

    def _singly(self, parameters: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        """Each value with its name. A list gives all the entries of an array."""
        for name, value in parameters.items():
            if not isinstance(value, list):
                yield name, value
                continue
            values = np.array(value, dtype=object)
            if len(found := self._named(name)) == 1:
                shape = self._shape(found[0])
            elif places := self._places(name):
                shape = max(places)
            else:
                raise SimulatorError(f"{self._name} has no variable {name!r}; {self._hint(name, 'parameter')}")
            if values.shape != shape:
                raise SimulatorError(
                    f"{name!r} of {self._name} is {check.shape_text(shape)}, but the task gives "
                    f"{check.shape_text(values.shape)}"
                )
            yield from ((_indexed(name, [i + 1 for i in place]), each) for place, each in np.ndenumerate(values))

    def _places(self, name: str) -> list[tuple[int, ...]]:
        """Those of the variables that are the entries of an array in FMI 2."""
        entries = (parts for known in self._variables if (parts := _ENTRY.fullmatch(known)))
        return [tuple(map(int, parts[2].split(","))) for parts in entries if _folded(parts[1]) == _folded(name)]

    def _require_distinct(self, **groups: Sequence[Entry]) -> None:
        """Of two values for one variable only the later would count, and a controller might never act."""
        seen: dict[tuple[Any, int], str] = {}
        for key, entries in groups.items():
            for entry in entries:
                mention = f"{entry.name!r} in {key}"
                if earlier := seen.get((entry.slot, entry.index)):
                    raise SimulatorError(f"{earlier} and {mention} are one variable of {self._name}; keep one")
                seen[entry.slot, entry.index] = mention

    def _settable(self, entry: Entry) -> Entry:
        if not _has_start(entry.variable):
            why = "is a constant" if entry.variable.variability == "constant" else "is computed by the FMU"
            raise SimulatorError(
                f"{entry.name!r} of {self._name} {why}, so it cannot be set; give the parameter that it comes from"
            )
        return entry

    def _value(self, entry: Entry, value: Any) -> Any:
        """In the variable's type and within its range, for C would silently wrap or cut what is not."""
        name, kind = f"the parameter {entry.name!r}", entry.kind
        if kind in ("Binary", "Clock"):
            raise SimulatorError(f"{name} of {self._name} is of the type {kind}, which a task cannot set")
        if kind == "String":
            return str(value)
        if kind == "Boolean":
            return check.flag(name, value)
        if items := {item.name: int(item.value) for item in getattr(entry.variable.declaredType, "items", ())}:
            items |= {str(number): number for number in items.values()}
            return items[check.choice(f"value of {name}:", value, items)]
        number = check.within(name, value, *entry.bounds())
        if kind in FLOATS:
            return number
        limits = np.iinfo("int32" if kind == "Integer" else kind.lower())
        whole = check.count(name, value, limits.min, limits.max)
        return value if isinstance(value, int) else whole  # a float lacks the last digits of a large one


def _has_start(variable: Any) -> bool:
    """Whether it can be given a value before the first step."""
    is_given = variable.initial in ("exact", "approx") and variable.variability != "constant"
    return is_given or variable.causality == "input"


def _folded(name: str) -> str:
    return "".join(name.casefold().split())


def _indexed(name: str, place: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, place))}]"


def _is_true(text: str) -> bool:
    return text in ("true", "1")
