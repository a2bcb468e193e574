name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: pip install ".[dev]"
      - run: pre-commit run --all-files --show-diff-on-failure
      - run: mkdocs build --strict

  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11"]
        include:
          - os: ubuntu-latest
            python: "3.13"
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      DIPPI_DOWNLOADS: ~/dippi-downloads
      HF_HOME: ~/dippi-downloads/hub
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Keep the test model between runs
        uses: actions/cache@v4
        with:
          path: ${{ env.DIPPI_DOWNLOADS }}
          key: downloads-${{ runner.os }}-${{ hashFiles('dippi_llm/elicit/conversion.py') }}
      - name: Install OpenMP, which XGBoost needs
        if: runner.os == 'macOS'
        run: brew install libomp
      - run: pip install ".[test]"
      - name: Install a browser for the labeling page
        run: playwright install --with-deps chromium
      - run: pytest -n auto
