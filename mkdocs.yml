site_name: gpuboson
site_description: Exact Boson Sampling on GPUs, vector CPUs and clusters
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: hooks.py
hooks: [docs/hooks.py]
extra_css: [site.css]
watch: [README.md, gpuboson]

theme:
  name: material
  font: false  # the site fetches nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Guide:
      - sampling.md
      - stacks.md
      - gradients.md
      - devices.md
      - validation.md
      - shallow-circuits.md
      - permanents.md
      - clusters.md
      - cuda.md
  - Reference:
      - glossary.md
      - api.md
      - files.md
      - random-stream.md
      - paper.md
      - performance.md
      - upgrading.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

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
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
