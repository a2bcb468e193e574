"""Beginning a record for a study, or making sure that an existing one is this study's."""

import os

import numpy as np

from dippi_llm.errors import InputError, describe_rows, listing
from dippi_llm.labeling import entries
from dippi_llm.labeling.record import LabelRecord, Round, identity_of, refuse_another_study
from dippi_llm.labeling.setting import Setting

# The coder of the labels that came with the table.
EARLIER = "(earlier)"


def open_record(path: str | os.PathLike[str] | None, setting: Setting) -> LabelRecord:
    given = setting.labels_given
    record = LabelRecord(path, len(setting))
    with record.transaction():
        if path is not None:
            identity = identity_of(
                setting.known_columns, setting.names, setting.inside, setting.all_qs
            )
            refuse_another_study(path, record.setting("identity", identity), identity)
        history = record.history()
        if history.rounds:
            if unknown := sorted(set(given.index) - history.answers.keys()):
                raise InputError(
                    f"The table has labels that the record lacks, in "
                    f"{describe_rows(setting.index[unknown])}. Blank {listing(setting.names)}, "
                    "and give the labels of drawn rows to record()."
                )
        elif len(given):
            rows = given.index.to_numpy()
            record.add_round(1, Round.of(rows, np.zeros(len(rows), bool), setting.chances_given()))
            entries.add_earlier(given, EARLIER, setting, record)
    return record
