site_name: jaxchebtuck
site_description: Chebyshev-Tucker functions and fast, differentiable electrostatics in JAX
site_dir: build/site
use_directory_urls: false # so that the built pages also open from disk

# A page that has no line here is listed under "More". The reference's pages are added to its section.
nav:
  - Home: index.md
  - choosing.md
  - Charges:
      - particles.md
      - periodic.md
      - small.md
      - sources.md
      - recipes.md
      - solvent.md
  - Functions:
      - functions.md
      - constructing.md
      - fitting.md
      - operators.md
  - In practice:
      - jax.md
      - pictures.md
      - files.md
      - formats.md
      - command.md
  - Background:
      - method.md
      - glossary.md
      - paper.md
      - benchmarks.md
      - architecture.md
      - project/CONTRIBUTING.md
  - API reference:
      - Overview: api.md

theme:
  name: material
  font: false
  icon:
    logo: material/cube-outline
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.top
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light colours }

extra_css:
  - assets/site.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

validation:
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

hooks:
  - .ci/site_pages.py

watch:
  - jaxchebtuck

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions:
              - .ci/site_docstrings.py
            filters: ["!^_", "^__call__$", "^__getitem__$"]
            line_length: 96
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
