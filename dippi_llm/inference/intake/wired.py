"""The public functions of inference, behind the intake."""

from dippi_llm import inference
from dippi_llm.inference.intake import through_intake

infer = through_intake(inference.infer)
compare = through_intake(inference.compare)
plan_labels = through_intake(inference.plan_labels)
select_for_labeling = through_intake(inference.select_for_labeling)
