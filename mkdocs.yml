# `pip install ".[docs]"`, then `mkdocs serve` or `mkdocs build`. The site needs no outside host.
# docs/site/hooks.py adds the front page, the navigation and the API reference.
site_name: ttmjax
site_description: The transfer tensor method in JAX
use_directory_urls: false
exclude_docs: /site/*.py
hooks: [docs/site/hooks.py]
watch: [README.md, ttmjax]
extra_css: [site/style.css]

theme:
  name: material
  font: false
  icon: { logo: material/sine-wave }
  features: [content.code.copy, navigation.footer, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_", "!^(jumps|landmarks|natural_period|rounding|rows|stops|traced)$", "^__call__$"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
