site_name: polynewton
site_dir: build/site
strict: true
use_directory_urls: false  # The pages then open from the disk too.
exclude_docs: /site/
hooks: [docs/site/hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn, absolute_links: warn}

theme:
  name: material
  font: false  # Nothing is fetched from another host.
  features: [content.code.copy, navigation.sections]

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start: [Overview: index.md, Tutorial: tutorial.md, Gallery: gallery.md, Cookbook: cookbook.md, Coming from CVXPY: cvxpy.md]
  - Models: [Language: language.md, Atoms: atoms.md, Signals and images: imaging.md, Tuning: tuning.md, Integrations: integrations.md]
  - Solves:
      - Methods: methods.md
      - Guarantees: guarantees.md
      - Slow or uncertified: troubleshooting.md
      - Presolve: presolve.md
      - Method options: options.md
  - Reference: [Public names: api.md, Docstrings: reference.md]
  - Evidence: [Benchmarks: benchmarks.md, Papers: papers.md]
  - Development: [Architecture: architecture.md]
