site_name: jaxsplit
site_description: First-order splitting in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - install.md
  - Solving:
      - problems.md
      - catalogue.md
      - gallery.md
      - layers.md
      - default-method.md
      - methods.md
      - stopping.md
      - derivatives.md
      - learned-priors.md
      - scaling.md
      - troubleshooting.md
      - extending.md
  - Tomography:
      - ct.md
      - scan-files.md
      - projectors.md
      - paper.md
  - Project:
      - benchmarks.md
      - peers.md
      - architecture.md
  - API reference:
      - api/solving.md
      - api/functions.md
      - api/operators.md
      - api/methods.md
      - api/ct.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  # The star of an adjoint, as in B*y, is not emphasis.
  - pymdownx.betterem:
      smart_enable: all
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/reference.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false  # The keywords behind a `**options` have none.
              returns_named_value: false
              returns_multiple_items: false
