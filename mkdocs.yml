# docs/build-site builds this. Any warning fails the build.
site_name: hesspetsc
site_description: Matrix-free Hessians of any model, with their spectra and posteriors, on PETSc and SLEPc
strict: true
use_directory_urls: false  # So that the pages open from disk.
hooks: [docs/hooks.py]
exclude_docs: |
  /build-site
  /*.py
  /requirements.txt
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network.

extra_css: [site.css]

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
            # The source is read, and only the options are imported, so the build needs no PETSc.
            # The package's lazy names are found through its imports under TYPE_CHECKING.
            allow_inspection: false
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [docs/defaults.py]
            filters: ["!^_", "!^(haloed|assembled|forget_solution|add_fields|add_subdomain_fields)$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - install.md
      - terms.md
      - alternatives.md
  - Tutorials:
      - tutorials/paper.md
      - tutorials/sea-level.md
      - tutorials/own-pde.md
  - The program:
      - commands.md
      - case-files.md
      - result-files.md
      - petsc-options.md
  - Glaciers:
      - inference.md
      - projection.md
      - thinning.md
  - Your own model:
      - library.md
      - fenicsx.md
      - other-languages.md
      - api.md
  - Evidence:
      - method.md
      - verification.md
      - paper.md
      - verdict.md
      - performance.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
