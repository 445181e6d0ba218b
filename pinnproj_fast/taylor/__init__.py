"""``derivatives``: those of a user's own network, by the trainer's Taylor mode where it applies."""

from ._derivatives import derivatives

__all__ = ["derivatives"]
