"""The public functions of inference, behind the intake."""

from dippi_llm import inference
from dippi_llm.inference.intake import through_intake

infer = inference.infer
compare = inference.compare
plan_labels = inference.plan_labels
select_for_labeling = through_intake(inference.select_for_labeling)
