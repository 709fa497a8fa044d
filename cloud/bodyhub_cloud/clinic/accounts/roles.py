"""Roles, and the scopes that each one holds."""

from enum import StrEnum


class Scope(StrEnum):
    READ_PATIENTS = "patients:read"
    WRITE_PATIENTS = "patients:write"
    EXPORT_PATIENTS = "patients:export"
    ERASE_PATIENTS = "patients:erase"
    READ_FLEET = "fleet:read"
    WRITE_FLEET = "fleet:write"
    MANAGE_ACCOUNTS = "accounts:manage"
    READ_AUDIT = "audit:read"


class Role(StrEnum):
    ADMINISTRATOR = "administrator"
    CLINICIAN = "clinician"
    OPERATOR = "operator"

    @property
    def scopes(self) -> frozenset[Scope]:
        return _SCOPES[self]


_SCOPES = {
    Role.ADMINISTRATOR: frozenset(Scope),
    Role.CLINICIAN: frozenset({Scope.READ_PATIENTS, Scope.WRITE_PATIENTS, Scope.EXPORT_PATIENTS}),
    Role.OPERATOR: frozenset({Scope.READ_FLEET, Scope.WRITE_FLEET}),
}
