"""A study as flags or a study file give it, from its files to its outputs (docs/study-file.md)."""

from dippi_llm.jobs.bundle import rerun, write_bundle
from dippi_llm.jobs.job import Job
from dippi_llm.jobs.outputs import Estimates, check_outputs, estimates_of, write_outputs
from dippi_llm.jobs.running import costs_of, is_bundle, run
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
    "is_bundle",
    "rerun",
    "run",
    "write_bundle",
    "write_outputs",
]
