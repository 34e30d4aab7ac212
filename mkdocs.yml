site_name: probe_estimation
site_description: Nonlinear Kalman filtering with probe sets
strict: true
use_directory_urls: false  # so that the site also opens from disk
exclude_docs: |
  /attrs_signatures.py
  /mathematics.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [style.css]
hooks: [docs/mathematics.py]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
      tex_inline_wrap: ["", ""]
      tex_block_wrap: ["", ""]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_style: numpy
            extensions: [docs/attrs_signatures.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:  # Each page appears under its own title.
  - Start:
      - index.md
      - command.md
      - filterpy.md
      - glossary.md
  - Model:
      - models.md
      - continuous.md
      - blocks.md
      - switching.md
      - tracing.md
  - Filter:
      - running.md
      - logs.md
      - choosing.md
      - tutorials/compose.md
      - outliers.md
      - smoothing.md
      - forecasting.md
      - plots.md
  - Diagnose and fit:
      - mending.md
      - fitting.md
      - studies.md
      - tutorials/xarray.md
  - Deploy:
      - live.md
      - export.md
      - engines.md
      - performance.md
  - Examples:
      - examples/cell.md
      - examples/robot.md
      - examples/terrain.md
      - attitude.md
      - navigation.md
  - Methods:
      - method.md
      - robust.md
      - particles.md
      - paper.md
  - Extend:
      - tutorials/rule.md
      - tutorials/estimator.md
      - hooks.md
      - architecture.md
      - contributing.md
  - Reference:
      - api.md
      - results.md
      - jobs.md
      - limits.md
