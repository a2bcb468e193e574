"""Names for several Qs, as tables and reports show them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def distinct_names(names: Iterable[str]) -> list[str]:
    distinct: list[str] = []
    for number, name in enumerate(names, start=1):
        distinct.append(f"{name} ({number})" if name in distinct else name)
    return distinct


def by_name(prompts_or_models: Iterable[T]) -> dict[str, T]:
    given = list(prompts_or_models)
    names = (_short_name(one) or f"prompt {number}" for number, one in enumerate(given, start=1))
    return dict(zip(distinct_names(names), given, strict=True))


def each_with_each(prompts: Mapping[str, T], models: Mapping[str, Any]) -> dict[str, tuple[T, Any]]:
    """Each prompt with each model, named for whichever of the two varies."""
    pattern = "{0}" if len(models) == 1 else "{1}" if len(prompts) == 1 else "{0} / {1}"
    return {
        pattern.format(prompt_name, model_name): (prompt, model)
        for prompt_name, prompt in prompts.items()
        for model_name, model in models.items()
    }


def _short_name(one: object) -> str | None:
    name = getattr(one, "name", str(one))
    return Path(name).stem if name and name.endswith((".toml", ".gguf")) else name


def one_or_all(named: dict[Any, Any]) -> Any:
    """A single thing needs no name. None for an empty mapping."""
    return named if len(named) > 1 else next(iter(named.values()), None)
