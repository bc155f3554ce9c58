site_name: jaxnlp
site_description: Constrained nonlinear optimisation in pure JAX.
site_dir: build/site
use_directory_urls: false # so that the site opens from a disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members: false
            members_order: source
            show_labels: false
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

nav:
  - Home: index.md
  - tutorial.md
  - Guide:
      - solvers.md
      - statuses.md
      - explain.md
      - fitting.md
      - kinks.md
      - batching.md
      - accelerators.md
      - differentiation.md
      - sparse.md
      - integers.md
      - first-derivatives.md
      - watching.md
      - compilation.md
      - precision.md
      - migrating.md
      - examples.md
      - own-solver.md
  - Methods:
      - interior-point.md
      - betts.md
      - asaadi.md
      - tanabe.md
      - mifflin.md
      - cheung.md
  - Reference:
      - api.md
      - problems.md
      - benchmarks.md
      - bibliography.md
      - contributing.md
