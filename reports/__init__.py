"""Templates, charts and exports. Each takes figures and returns bytes or text; none reads the store."""

from lossflow import caches

# Before any module here imports matplotlib.
caches.prepare_matplotlib()
