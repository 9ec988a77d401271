# Synthetic example, for when parameters are given and not calibrated.
# default_volatility is the deviation of a sector's default rate over its mean.
# asset_correlation is the correlation between two of its obligors, not the loading.
sectors:
  Manufacturing: {default_volatility: 0.45, asset_correlation: 0.12}
  Services: {default_volatility: 0.5, asset_correlation: 0.1}
  Construction: {default_volatility: 0.7, asset_correlation: 0.15}
# One number for all pairs, a nested map, or the path of a matrix.
sector_correlation: 0.5
factor_correlation:
  Manufacturing: {Services: 0.7, Construction: 0.5}
  Services: {Construction: 0.4}
