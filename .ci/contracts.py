"""A contract for import-linter, whose own `acyclic_siblings` misses a circle that passes through an `__init__.py`."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, output


class NoCircles(Contract):
    """No file imports itself by way of others. Imports under TYPE_CHECKING and inside functions count."""

    def check(self, graph: ImportGraph, verbose: bool) -> ContractCheck:
        importers = {name: sorted(graph.find_modules_that_directly_import(name)) for name in sorted(graph.modules)}
        try:
            TopologicalSorter(importers).prepare()
        except CycleError as error:
            steps = [graph.get_import_details(importer=a, imported=b)[0] for a, b in pairwise(error.args[1])]
            return ContractCheck(kept=False, metadata={"steps": steps})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check: ContractCheck) -> None:
        for step in check.metadata["steps"]:
            output.print_error(f"{step['importer']} -> {step['imported']} (l.{step['line_number']})")
