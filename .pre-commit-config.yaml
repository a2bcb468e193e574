# The tools come from the environment that `pip install -e ".[dev]"` made, so that their versions
# are set in one place and mypy sees the libraries' types.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(dippi_llm/.*\.py|pyproject\.toml)$
        pass_filenames: false
