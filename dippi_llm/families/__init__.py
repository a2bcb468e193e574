"""What can be estimated. A family supplies a score and its Jacobian, and states its traits; the
solver and the variance are shared. To add one, write its file and list it in `FAMILIES`.
"""

from dippi_llm.errors import InputError, either, suggestion
from dippi_llm.families.base import Family
from dippi_llm.families.custom import CustomFamily, EstimatingEquation
from dippi_llm.families.glm import Linear, Logistic, Multinomial, Poisson, Shares
from dippi_llm.families.ordinal import Ordinal
from dippi_llm.families.pairwise import BradleyTerry, WinRate
from dippi_llm.families.quantile import Quantile, SmoothedQuantile

FamilyChoice = str | Quantile | EstimatingEquation

FAMILIES: list[type[Family]] = [
    Linear,
    Logistic,
    Multinomial,
    Ordinal,
    Poisson,
    Shares,
    BradleyTerry,
    WinRate,
]
# Families that take parameters are chosen by an object, not by a name.
_BY_OBJECT: dict[type, type[Family]] = {
    Quantile: SmoothedQuantile,
    EstimatingEquation: CustomFamily,
}


def family_for(choice: FamilyChoice) -> type[Family]:
    for kind, family in _BY_OBJECT.items():
        if isinstance(choice, kind):
            return family
    by_name = {family.name: family for family in FAMILIES}
    if isinstance(choice, str) and choice in by_name:
        return by_name[choice]
    others = either(
        "Quantile(level) and EstimatingEquation(score) are families too",
        "For a quantile, write quantile:0.9",
    )
    raise InputError(f"There is no family {choice!r}. {suggestion(choice, by_name)} {others}.")
