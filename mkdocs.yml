# The manual as a site: `pip install -e '.[docs]'`, then `mkdocs serve` or `mkdocs build`.
site_name: gomosjax
site_description: Differentiable retrieval of ozone and other profiles from satellite spectra
use_directory_urls: false  # so that the built pages also open from a disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Getting started:
      - index.md
      - concepts.md
      - Algorithms and their checks: algorithms.md
      - usage.md
      - glossary.md
  - Occultation:
      - Two-step retrieval: two-step.md
      - Joint retrievals: joint.md
      - Temperature: temperature.md
      - O2 and water vapour: infrared.md
      - screening.md
  - Nadir, limb and thermal:
      - Nadir ozone: nadir.md
      - Limb scatter: limb.md
      - Thermal infrared: thermal.md
  - Comparing and merging:
      - ozone-files.md
      - comparing.md
      - records.md
  - Running:
      - files.md
      - cross-sections.md
      - large-runs.md
  - Your own work:
      - recipes.md
      - sensitivities.md
      - instruments.md
      - Optimal estimation: estimation.md
      - extending.md
  - Forward models:
      - Occultation: forward-model.md
      - scattering.md
      - lines.md
  - Checks:
      - measured.md
      - validation.md
      - speed.md
  - Reference:
      - gomosjax: reference/gomosjax.md
      - gomosjax.occultation: reference/occultation.md
      - gomosjax.nadir: reference/nadir.md
      - gomosjax.limb: reference/limb.md
      - gomosjax.thermal: reference/thermal.md
      - gomosjax.lines: reference/lines.md
      - gomosjax.oe: reference/oe.md
      - gomosjax.validation: reference/validation.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [tools/site_links.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/site_reference.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              ignore_init_summary: true
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            filters: []  # the extension has removed all that is internal
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

# The reader's browser fetches this to draw the equations.
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js
