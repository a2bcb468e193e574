site_name: dippi_llm
site_description: Confidence intervals from many texts, an LLM and a few human labels
use_directory_urls: false  # so that the built site also opens from a folder
exclude_docs: hooks.py

theme:
  name: readthedocs
  highlightjs: false  # it comes from another host; Pygments colours the code instead
  navigation_depth: 3
extra_css: [site.css, pygments.css]

nav:
  - Overview: index.md
  - A first study:
      - Install: install.md
      - Tutorial: tutorial.md
      - For survey analysts: for-survey-analysts.md
      - For social scientists: for-social-scientists.md
      - For evaluators: for-evaluators.md
  - How-to guides:
      - Bring your data: spreadsheets.md
      - Write a prompt: prompts.md
      - Use a codebook: codebooks.md
      - Ask a questionnaire: questionnaires.md
      - Choose a model: models.md
      - Keep and share the replies: cache.md
      - Run on a cluster: cluster.md
      - Label in rounds: labeling.md
      - Change the prompt, or add rows: revising.md
      - Means, shares and regressions: inference.md
      - Sampling designs: surveys.md
      - Use other columns and the text: learning.md
      - Ratios, predictions and validation: results.md
      - Tables and text for the paper: for-the-paper.md
      - Keep a study in one file: study-file.md
      - Open files from strangers: files-from-strangers.md
      - Move from ppi_py: from-ppi-py.md
  - The method:
      - How it works: method.md
      - How a model is asked: asking.md
      - Benchmarks:
          - Overview and data: benchmarks.md
          - Real data: benchmarks/field.md
          - Labeling in rounds: benchmarks/labeling.md
          - Do the intervals hold?: benchmarks/validity.md
          - Published analyses: benchmarks/analyses.md
          - The paper's experiments: benchmarks/paper.md
          - Asking a model: benchmarks/elicitation.md
          - Speed: benchmarks/scale.md
  - Reference:
      - Python: api.md
      - Commands: commands.md
      - File formats: formats.md
      - Changes: changelog.md
      - Architecture: architecture.md

markdown_extensions:
  - mkdocs-click
  - codehilite: {guess_lang: false}
  - toc: {toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
