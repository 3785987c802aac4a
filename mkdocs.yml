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
  - Use:
      - tutorial.md
      - input.md
      - commands.md
      - python.md
      - terms.md
      - extending.md
      - glossary.md
  - Methods:
      - returns.md
      - firms.md
      - warning.md
      - residuals.md
      - losses.md
      - ledgers.md
      - peers.md
      - capital.md
      - yearly.md
      - distributions.md
      - comparison.md
  - Reference:
      - reference/index.md
      - reference/data.md
      - reference/models.md
      - reference/terms.md
      - reference/returns.md
      - reference/losses.md
      - reference/studies.md
      - reference/evaluation.md
      - reference/distributions.md
      - reference/plot.md
  - Evidence:
      - papers.md
      - validation.md
      - calibration.md
      - speed.md
  - Inside:
      - CHANGELOG.md
      - format.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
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
