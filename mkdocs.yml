site_name: jaxlm
site_description: A differentiable Levenberg-Marquardt solver for nonlinear least squares in JAX
strict: true
use_directory_urls: false  # The built site then opens from the disk, with no server.

theme:
  name: readthedocs
  highlightjs: false

nav:
  - A first fit: index.md
  - Three uses: [learning.md, batches.md, assimilation.md]
  - How to:
      - choosing.md
      - statuses.md
      - uncertainty.md
      - constraints.md
      - separable.md
      - recipes.md
      - odes.md
      - sparse.md
      - manifolds.md
      - training.md
      - gpu.md
      - migrating.md
  - Explanations: [derivatives.md, compiler.md, methods.md, architecture.md, performance.md]
  - reference.md
not_in_nav: /results/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Equinox writes the constructors at run time, so the source alone does not show them.
            force_inspection: true
            members: false
            heading_level: 3
            docstring_options: {ignore_init_summary: true}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
