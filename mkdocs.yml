site_name: mrftorch
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]

nav:
  - index.md
  - your-data.md
  - sweeps.md
  - python.md
  - training.md
  - method.md
  - performance.md
  - reference.md
  - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # One entry may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: ["docs/hooks.py:FencedExamples"]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
