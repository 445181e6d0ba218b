"""An import-linter contract: a private module is for its own folder and the folders within it."""

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, output


class PrivateModules(Contract):
    def check(self, graph: ImportGraph, verbose: bool) -> ContractCheck:
        intrusions = [
            f"{importer} imports {module}"
            for module in sorted(graph.modules)
            for importer in sorted(graph.find_modules_that_directly_import(module))
            if not f"{importer}.".startswith(_owner(module))
        ]
        return ContractCheck(kept=not intrusions, metadata={"intrusions": intrusions})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for intrusion in check.metadata["intrusions"]:
            output.print_error(f"{intrusion}. Import the name from that folder's __init__.py.")


def _owner(module: str) -> str:
    """The folder that holds the last private part of the name, or "" if there is none."""
    folder, is_private, _ = module.rpartition("._")
    return f"{folder}." if is_private else ""
