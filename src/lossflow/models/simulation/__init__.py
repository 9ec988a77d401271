"""Monte Carlo loss distributions. A reader can follow one scenario through the modules.

The economy
    `proposal` draws standard normals, shifted towards the tail, and `drivers` turns them into factors.
The obligors
    `defaults` holds a book prepared for `kernel`, which loops over the scenarios. In each, `thinning` finds the
    defaults among the `buckets`, `rare` may force one more, `costs` values them and `tally` records them.
    `ratings` is the kernel for rating changes. `versions` lets two variants of a book share their own risk.
The figures
    `runner` leads a run. `pilot` fits the proposal, `plan` cuts the scenarios into chunks and `execution` runs
    them. `sample` estimates the risk measures, `precision` judges whether they rest on enough scenarios, and
    `contributions` shares them out. `changes` compares two variants.

`likely_state` searches the same economy without simulating. `compiled`, `draws` and `quantiles` serve the kernels.
"""
