"""Refusing what a later release has stored."""

from .._errors import InputError


def require_version(what: object, version: object, latest: int) -> int:
    if not isinstance(version, int) or not 1 <= version <= latest:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version {latest}. "
            "Upgrade pinnproj-fast."
        )
    return version
