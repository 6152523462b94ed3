site_name: jsmjls
use_directory_urls: false # so that the site opens from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false # nothing is fetched from the network
  features: [content.code.copy, navigation.sections]
hooks: [docs/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - tutorial.md
  - other-tools.md
  - Control:
      - laws.md
      - set-points.md
      - sensors.md
      - hidden-modes.md
      - discrete.md
      - stability.md
      - deploying.md
  - From data:
      - logs.md
      - uncertainty.md
      - fitting.md
  - Studies:
      - gradients.md
      - sweeps.md
  - Reference:
      - cli.md
      - files.md
      - api.md
      - reference.md
      - limits.md
      - CHANGELOG.md
  - Background:
      - performance.md
      - architecture.md
      - age-grid.md
      - paper.md
