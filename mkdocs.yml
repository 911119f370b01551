site_name: semc-dask
site_description: Spherical-harmonic EMC for X-ray single-particle imaging
site_dir: build/site
use_directory_urls: false  # So that the site also opens from a disk.

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network.
extra_css: [site.css]

markdown_extensions:
  - toc: {permalink: true}

# This makes the navigation from docs/index.md.
hooks: [docs/navigation.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
