"""Keeps the pickles of version 0.1.0 readable: they name this module and this class."""

from ._model.shots import JobDescription

Origin = JobDescription
