site_name: tailcycle
use_directory_urls: false  # so that the site can be read from disk
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network; Pygments colours the code in the build
  navigation_depth: 2
extra_css: [theme/style.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, tailcycle]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/tail-risk.md
      - tutorials/capital.md
  - How-to guides:
      - how-to/forecast-firms.md
      - how-to/early-warning.md
      - how-to/residuals.md
      - how-to/describe-a-ledger.md
      - how-to/use-peers.md
      - how-to/add-experts.md
      - how-to/stress-test.md
      - how-to/allocate-and-insure.md
      - how-to/basel.md
      - how-to/yearly-round.md
      - how-to/add-terms.md
      - how-to/compare.md
      - how-to/check.md
      - how-to/own-model.md
  - The models:
      - models/returns.md
      - models/garch.md
      - models/regimes.md
      - models/losses.md
      - models/capital.md
      - models/distributions.md
      - models/papers.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/input.md
      - reference/format.md
      - reference/glossary.md
      - reference/validation.md
      - reference/calibration.md
      - reference/speed.md
      - reference/architecture.md
      - CHANGELOG.md
      - CONTRIBUTING.md
      - Every argument:
          - reference/api/index.md
          - reference/api/data.md
          - reference/api/models.md
          - reference/api/terms.md
          - reference/api/returns.md
          - reference/api/losses.md
          - reference/api/studies.md
          - reference/api/evaluation.md
          - reference/api/distributions.md
          - reference/api/plot.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
