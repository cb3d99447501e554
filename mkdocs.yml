site_name: stvol
site_dir: out/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
hooks: [.ci/docs_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            members: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /files/
nav:
  - Overview: index.md
  - tutorial.md
  - choosing.md
  - Models:
      - univariate.md
      - network.md
      - multivariate.md
      - spatial.md
      - bayesian.md
  - Using them:
      - input.md
      - results.md
      - risk.md
      - monte_carlo.md
      - cluster.md
      - migrating.md
  - Evidence:
      - performance.md
      - replication.md
      - bibliography.md
  - Reference:
      - reference.md
      - commands.md
  - Development:
      - contributing.md
      - architecture.md
