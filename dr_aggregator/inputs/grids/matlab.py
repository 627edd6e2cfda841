"""The matrices in a MATPOWER case file. No MATLAB is run, and no statement is passed over."""

import re
from dataclasses import dataclass, field

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.files import MAX_BUSES, check_limit
from dr_aggregator.inputs.record import Repairs

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17}
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")
_TEXT_OR_COMMENT = re.compile(r"('[^'\n]*')|(\.\.\.).*|[%#].*")
_STATEMENT = re.compile(r"(?:\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|\.\.\.\n|[^;\n])+")
_FIELD = re.compile(r"(?s)mpc\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^']*'|\"[^\"]*\"|[-+.\deE]+)\s*")
_HARMLESS = re.compile(r"(?s)function\b.*|end|return|define_constants|\[.*\]\s*=\s*idx_\w+")
# MATPOWER's distribution cases end in these statements, here without spaces and commas.
_VOLTS = "Vbase=mpc.bus(1BASE_KV)*1e3"
_VOLT_AMPERES = "Sbase=mpc.baseMVA*1e6"
_OHMS = "mpc.branch(:[BR_RBR_X])=mpc.branch(:[BR_RBR_X])/(Vbase^2/Sbase)"
_KILOWATTS = re.compile(r"mpc\.bus\(:\[PDQD\]\)=mpc\.bus\(:\[PDQD\]\)/(1e3|1000)")


@dataclass
class Case:
    """Matrices by their name in `mpc`, with the line of each row."""

    path: str
    base_mva: float = np.nan
    matrices: dict[str, np.ndarray] = field(default_factory=dict)
    lines: dict[str, np.ndarray] = field(default_factory=dict)
    bus_names: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

    def refuse(self, matrix: str, rows: np.ndarray, fault: str) -> None:
        """Raise for the first row of a matrix that `rows` marks, if any."""
        if rows.any():
            row = int(rows.argmax())
            raise InputError(f"{self.path}, line {self.lines[matrix][row]}: {matrix} row {row + 1} {fault}")


def parse_case(text: str, path: str, repairs: Repairs) -> Case:
    """Return the case in MW and per unit."""
    text = _BLOCK_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    text = _TEXT_OR_COMMENT.sub(lambda found: found[1] or found[2] or "", text)
    case, bases = Case(path), set()
    line, position = 1, 0
    for found in _STATEMENT.finditer(text):
        line += text.count("\n", position, found.start())
        position, statement = found.start(), found[0].strip()
        if assigned := _FIELD.fullmatch(statement):
            _assign(case, assigned[1], assigned[2], line)
            continue
        if not statement or _HARMLESS.fullmatch(statement):
            continue
        bare = re.sub(r"[\s,]|\.\.\.", "", statement)
        if bare in (_VOLTS, _VOLT_AMPERES):
            bases.add(bare)
        elif bare == _OHMS and len(bases) == 2 and {"bus", "branch"} <= set(case.matrices):
            case.matrices["branch"][:, 2:4] /= case.matrices["bus"][0, 9] ** 2 / case.base_mva
            repairs.add([line], "impedances in ohms", "converted to per unit")
        elif _KILOWATTS.fullmatch(bare) and "bus" in case.matrices:
            case.matrices["bus"][:, 2:4] /= 1e3
            repairs.add([line], "loads in kW", "converted to MW")
        else:
            raise InputError(
                f"{path}, line {line}: {statement[:60]!r} is not data of a version 2 case, and MATLAB code "
                "is not run; write the plain case with MATPOWER's savecase('plain.m', loadcase(...))"
            )
    for name in ("bus", "gen", "branch"):
        if name not in case.matrices:
            raise InputError(f"{path} has no mpc.{name}; give a MATPOWER case of version 2")
    if not 0 < case.base_mva < np.inf:
        raise InputError(f"{path}: mpc.baseMVA is missing or not a positive number; give one")
    return case


def _assign(case: Case, name: str, value: str, line: int) -> None:
    if name in _LEAST_COLUMNS:
        case.matrices[name], case.lines[name] = _matrix(case.path, name, value[1:-1], line)
    elif name == "baseMVA":
        case.base_mva = _matrix(case.path, name, value.strip("[]"), line)[0].sum()
    elif name == "bus_name":
        case.bus_names = [text.strip() for text in re.findall(r"'((?:[^']|'')*)'", value)]
    elif name != "version":
        case.unused.append(name)


def _matrix(path: str, name: str, body: str, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    rows, lines, begun = [], [], ""
    for line, text in enumerate(body.replace(",", " ").split("\n"), first_line):
        if text.endswith("..."):
            begun += text[:-3] + " "
            continue
        found = [row for row in (begun + text).split(";") if row.strip()]
        rows += found
        lines += [line] * len(found)
        begun = ""
    if name == "bus":
        check_limit(path, len(rows), MAX_BUSES, "buses")
    least = _LEAST_COLUMNS.get(name, 1)
    width = max(len(rows[0].split()), least) if rows else least
    matrix = np.empty((len(rows), width))
    for index, (row, line) in enumerate(zip(rows, lines, strict=True)):
        cells = row.split()
        if len(cells) != width:
            raise InputError(f"{path}, line {line}: mpc.{name} needs {width} numbers a row, not {len(cells)}")
        try:
            matrix[index] = [float(cell) for cell in cells]
        except ValueError as error:
            raise InputError(f"{path}, line {line}: mpc.{name} must hold plain numbers ({error})") from error
    return matrix, np.array(lines, dtype=int)
