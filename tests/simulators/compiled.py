"""Build `plant.c` as an FMU of FMI 2 and one of FMI 3."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest

HEADERS = [Path(fmpy.__file__).parent / "c-code" / f"fmi{version}Functions.h" for version in (2, 3)]
PARAMETER = 'causality="parameter" variability="fixed"'
HABITS = "".join(
    f'<Item name="{name}" value="{i}"/>'
    for i, name in enumerate(("none", "fails_to_terminate", "litters", "discards", "hangs_again"), 1)
)
# Each has its name, its reference, its type in FMI 2, its attributes, and those of its type.
SCALARS = [
    ("u", 0, "Real", 'causality="input"', 'start="0"'),
    ("w", 1, "Real", 'causality="input"', 'start="0"'),
    ("x", 2, "Real", 'causality="output" initial="exact"', 'start="0"'),
    ("pump.gain", 3, "Real", PARAMETER, 'start="1" min="0" max="10"'),
    ("ends_at", 4, "Real", PARAMETER, 'start="1e300"'),
    ("ends_above", 5, "Real", PARAMETER, 'start="1e300"'),
    ("clock", 6, "Real", 'causality="output"', ""),
    ("stop", 7, "Real", 'causality="output"', ""),
    ("pid", 8, "Real", 'causality="output"', ""),
    ("habit", 9, "Enumeration", PARAMETER, 'declaredType="Habit" start="1"'),
    ("reversed", 10, "Boolean", PARAMETER, 'start="false"'),
    ("label", 11, "String", PARAMETER, ""),
    ("label_length", 11, "Real", 'causality="output"', ""),
    ("count", 12, "Integer", PARAMETER, 'start="0"'),
    ("counted", 12, "Real", 'causality="output"', ""),
]
ONLY_FMI2 = [
    ("valve.u", 0, "Real", 'causality="local"', ""),
    ("tank.x", 2, "Real", 'causality="local"', ""),
    ("limits[1]", 4, "Real", PARAMETER, 'start="1e300"'),
    ("limits[2]", 5, "Real", PARAMETER, 'start="1e300"'),
]
SIZED = '<Dimension valueReference="16"/>'
# y = M·v, of the size n.
ONLY_FMI3 = f"""
<Float64 name="v" valueReference="13" causality="input" start="7">{SIZED}</Float64>
<Float64 name="y" valueReference="14" causality="output">{SIZED}</Float64>
<Float64 name="M" valueReference="15" {PARAMETER} start="1 0 0 1">{SIZED}{SIZED}</Float64>
<UInt64 name="n" valueReference="16" causality="structuralParameter" variability="fixed" start="2" max="3"/>
"""


def description(version):
    if version == 2:
        head = 'guid="0"><CoSimulation modelIdentifier="plant"/>'
        types = f'<SimpleType name="Habit"><Enumeration>{HABITS}</Enumeration></SimpleType>'
        variables = "".join(
            f'<ScalarVariable name="{name}" valueReference="{reference}" {own}><{kind} {typed}/></ScalarVariable>'
            for name, reference, kind, own, typed in SCALARS + ONLY_FMI2
        )
    else:
        head = 'instantiationToken="0"><CoSimulation modelIdentifier="plant" fixedInternalStepSize="0.1"/>'
        types, variables = f'<EnumerationType name="Habit">{HABITS}</EnumerationType>', ONLY_FMI3
        for name, reference, kind, own, typed in SCALARS:
            kind, alias = (
                {"Real": "Float64", "Integer": "Int32"}.get(kind, kind),
                '<Alias name="valve.u"/>' * (name == "u"),
            )
            variables += f'<{kind} name="{name}" valueReference="{reference}" {own} {typed}>{alias}</{kind}>'
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="plant" {head}<TypeDefinitions>{types}'
        f"</TypeDefinitions><ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )


def build(folder):
    if sys.platform == "win32" or not shutil.which("cc"):
        pytest.skip("it needs a C compiler and POSIX")
    library = folder / f"plant{fmpy.sharedLibraryExtension}"
    source = Path(__file__).with_name("plant.c").read_text()
    # An FMU has every function of the standard. Those that are not to be called fail.
    names = {name for header in HEADERS for name in re.findall(r"#define (fmi\w+) +fmi\dFullName", header.read_text())}
    source += "".join(f"int {name}(void) {{ return ERROR; }}\n" for name in names - {*re.findall(r"\w+", source)})
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, "-xc", "-", "-lm"], input=source.encode(), check=True)
    for version, platform in ((2, fmpy.platform), (3, fmpy.platform_tuple)):
        with zipfile.ZipFile(folder / f"plant{version}.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version))
            archive.writestr("resources/empty", "")
            archive.write(library, f"binaries/{platform}/{library.name}")
    return {version: folder / f"plant{version}.fmu" for version in (2, 3)}
