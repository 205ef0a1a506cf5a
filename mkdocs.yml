site_name: sparsense
site_description: Recover structured signals from few, noisy or magnitude-only measurements
use_directory_urls: false  # so that the site can be read from its files; only the search needs `mkdocs serve`

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.indexes, content.code.copy]

# Makes the home page from README.md, the examples' page, and the reference with its part of the navigation.
hooks: [docs/scripts/pages.py]
exclude_docs: /scripts/
extra_css: [style.css]
watch: [README.md, examples]

nav:
  - Home: index.md
  - Applications:
      - Seismic: seismic.md
      - MIMO: mimo.md
      - mMTC and PRACH: mmtc.md
      - Direction finding: doa.md
      - Ultrasonic testing: ndt.md
      - Rain: rain.md
      - Ptychography: ptychography.md
  - Your own problem:
      - Engine: engine.md
      - SSR: ssr.md
      - Examples: examples.md
  - Files and results:
      - Verdicts: verdicts.md
      - Reports: reports.md
      - Formats: formats.md
      - Clusters: cluster.md
  - Project:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - attr_list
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
            docstring_style: numpy
            extensions: [docs/scripts/docstrings.py]
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            line_length: 90
