"""From the equations and their conditions to the balance of an integral, by algebra alone."""

from ._algebra import NoLaw
from ._balance import Balance, Balances, Inflow, Integral

__all__ = ["Balance", "Balances", "Inflow", "Integral", "NoLaw"]
