site_name: jaxsoc
site_description: Batched, differentiable second-order cone complementarity problems in JAX

theme:
  name: readthedocs

nav:
  - index.md
  - Problems:
      - problems.md
      - nonlinear.md
      - friction.md
      - sparse.md
      - cones.md
  - Solving:
      - methods.md
      - published-methods.md
      - derivatives.md
      - precision.md
      - batching.md
  - Models and files:
      - cvxpy.md
      - files.md
      - command.md
      - migrating.md
  - Figures:
      - performance.md
      - papers.md
  - Reference:
      - api.md
      - extending.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: false
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            filters: ["!^_"]

validation:
  anchors: warn
