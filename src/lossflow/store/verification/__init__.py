"""The parts of `store.verify`. Each gives its problems as sentences.

entries     the chain itself, and the heads that were kept elsewhere
layout      the definitions of tables and views
sequence    what a record may add, given those before it
rows        the rows of each record
files       the archive and the reports
excerpts    what a bundle must hold, and what it leaves out
"""
