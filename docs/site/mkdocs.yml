# `make docs` builds this into build/docs.
site_name: optax-adaspider
docs_dir: ..
site_dir: ../../build/docs
exclude_docs: /site/
hooks: [hooks.py]
strict: true
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, smart_dollar: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as GitHub makes them, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

nav:
  - Home: index.md
  - Guide:
      - Concepts: concepts.md
      - How to choose: choosing.md
      - Fitting a model: fit.md
      - The minimize loop: minimize.md
      - FAQ: faq.md
      - Changelog: CHANGELOG.md
  - Recipes:
      - Large models: recipes/large_models.md
      - Linen and Equinox: recipes/linen.md
      - NNX: recipes/nnx.md
      - Optax chains: recipes/optax.md
      - Build your own method: recipes/own_method.md
      - Mixed precision: recipes/mixed_precision.md
      - Penalties and bounds: recipes/penalties.md
      - Sparse data, frames and weights: recipes/data.md
      - Several losses: recipes/terms.md
      - Standard errors: recipes/covariance.md
      - Fits under jit, vmap and grad: recipes/solve.md
      - Data larger than memory: recipes/streaming.md
      - Checkpoints: recipes/checkpoints.md
      - Many devices: recipes/sharding.md
  - Methods:
      - The self-tuning rule: self_tuning.md
      - preconditioned_spider: preconditioned_spider.md
      - auto_spider: auto_spider.md
      - MARS and STORM: mars.md
  - API:
      - Fitting: api/fitting.md
      - Optimizers: api/optimizers.md
      - Gradient helpers: api/gradients.md
      - Transformations and state: api/transformations.md
      - Penalties: api/penalties.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Command line: command_line.md
  - Development:
      - Working on the code: development.md
      - Numerical internals: internals.md
