"""The steps of a study. The public Python API is varplan.core.api."""
