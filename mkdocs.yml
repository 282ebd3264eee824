site_name: pyro_contagion
strict: true
use_directory_urls: false # so that the pages open from the disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: examples/
watch: [README.md, pyro_contagion]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - Yeast under stress: tutorial.md
      - Liver on two diets: tutorial-liver.md
      - A Bayesian workflow: bayesian-workflow.md
  - Manual:
      - input.md
      - command-line.md
      - models.md
      - inference.md
      - checks.md
      - results.md
      - extending.md
  - Reference:
      - validation.md
      - saved-fits.md
      - architecture.md
      - api.md

theme:
  name: material
  font: false # they would come from the network
  features: [navigation.sections, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 4 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:DefaultValues"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: public
            docstring_section_style: list
            docstring_options:
              # Obvious arguments go undescribed, and like ones share a line.
              warnings: false
              returns_multiple_items: false
              returns_named_value: false
