"""A template for each entry of `pipeline.sections.SECTIONS`. They extend section.html."""
