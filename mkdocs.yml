site_name: torchgames
site_description: Inverse game theory in PyTorch
strict: true
use_directory_urls: false  # so that the built site also opens from a folder
exclude_docs: "*.py"

theme:
  name: readthedocs
  highlightjs: false  # the site loads nothing from other hosts
  navigation_depth: 2
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Formulas are Unicode text in indented blocks, which reads the same here, in an editor and in a docstring.
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}  # "a, b: ..." covers two
            docstring_section_style: list
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials:
      - tutorials/spreadsheet.md
      - tutorials/live-stream.md
      - tutorials/own-network.md
  - How-to:
      - how-to/choose.md
      - how-to/warnings.md
      - how-to/reports.md
      - how-to/cournot.md
      - how-to/what-if.md
      - how-to/policy.md
      - how-to/product-markets.md
      - how-to/forecasts.md
      - how-to/streaming.md
      - how-to/roads.md
      - how-to/games.md
      - how-to/own-game.md
      - how-to/training-loop.md
      - how-to/neural.md
      - how-to/many.md
      - how-to/distributed.md
      - how-to/speed.md
      - how-to/paper.md
  - Background:
      - background/notation.md
      - background/identification.md
      - background/losses.md
      - background/likelihood.md
      - background/shocks.md
      - background/networks.md
      - background/product-markets.md
      - background/design.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/files.md
      - reference/stored-runs.md
      - reference/measurements.md
      - reference/architecture.md
      - reference/development.md
