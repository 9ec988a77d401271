"""Which of the gamma, probit-normal and t models the default history rejects, and the t's degrees of freedom.

Read in this order: `observations` (the data), `families` (the three models), `integration` (a year's likelihood),
`fitting` (its maximum), `profile` (over the degrees of freedom), `verdict` (what is rejected) and `results`.
"""
