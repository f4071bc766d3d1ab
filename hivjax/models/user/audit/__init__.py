"""People must add up in a researcher's own model: nobody below zero, and counts that agree with its equations."""

from hivjax.models.user.audit.auditor import Audit

__all__ = ["Audit"]
