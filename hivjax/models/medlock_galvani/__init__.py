"""Medlock & Galvani, "Asymmetries in gender- and age-specific HIV prevalence in Southern Africa"."""

from hivjax.models.medlock_galvani.model import MedlockGalvani

__all__ = ["MedlockGalvani"]
