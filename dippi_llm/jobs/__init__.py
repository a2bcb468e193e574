"""A study as flags or a study file give it, from its files to its outputs (docs/study-file.md)."""

from dippi_llm.jobs.job import Job
from dippi_llm.jobs.outputs import Estimates, check_outputs, write_outputs
from dippi_llm.jobs.running import costs_of, estimates_of, run
from dippi_llm.jobs.study_file import StudyFile
from dippi_llm.jobs.template import first_study_file

__all__ = [
    "Estimates",
    "Job",
    "StudyFile",
    "check_outputs",
    "costs_of",
    "estimates_of",
    "first_study_file",
    "run",
    "write_outputs",
]
