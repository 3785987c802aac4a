"""The papers' point estimators."""
