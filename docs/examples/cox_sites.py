"""A Cox model stratified by site: each site has its own baseline hazard, and all share the weights.

    mpirun -n 4 python cox_sites.py

A patient is only ever compared with those of the same site, so the partial likelihood is a sum over
the sites, and no time or covariate leaves its own. Tied times are treated as Efron does.
"""

import numpy as np

import dprr_mpi

TRUTH = {"treated": -0.5, "age in decades": 0.3, "smoker": 0.7}


class Stratum:
    """One site's patients. Term i is patient i's share of minus the log partial likelihood.

    With r = exp(a . x), it is 0 for a censored patient. For the k-th (from 0) of d events at one
    time it is log(the r of all who are still at risk - k/d times the r of those d) - a_i . x.
    """

    def __init__(self, covariates, times, events):
        times, events = np.asarray(times, float), np.asarray(events, bool)
        order = np.lexsort((events, -times))  # the latest first, and at one time the events last
        self.events = events[order]
        # A shift cancels within a site, and without it exp(a . x) overflows sooner.
        self.covariates = np.asarray(covariates, float)[order] - np.mean(covariates, axis=0)
        # Those at risk at i's time are the first `at_risk[i]`, and the last `tied[i]` have events.
        earliness = -times[order]
        self.at_risk = np.searchsorted(earliness, earliness, side="right")
        events_so_far = np.append(0, np.cumsum(self.events))
        later = np.searchsorted(earliness, earliness, side="left")
        self.tied = events_so_far[self.at_risk] - events_so_far[later]

    def __len__(self):
        return len(self.events)

    def evaluate(self, x, rows):
        rows = rows[self.events[rows]]
        margins = self.covariates @ x
        margins -= margins.max()
        # Running sums of r in the first column, and of its gradient in the others.
        weighted = np.exp(margins)[:, None] * np.column_stack([np.ones(len(self)), self.covariates])
        sums = np.vstack([np.zeros(len(x) + 1), np.cumsum(weighted, axis=0)])
        end, tied = self.at_risk[rows], self.tied[rows]
        gone = ((end - 1 - rows) / tied)[:, None]
        risks = (1 - gone) * sums[end] + gone * sums[end - tied]
        value = np.log(risks[:, 0]) - margins[rows]
        gradient = risks[:, 1:] / risks[:, :1] - self.covariates[rows]
        return value.sum(), gradient.sum(axis=0)


def patients(site):
    """Made-up covariates, times in whole months, and whether each time is an event's."""
    random, count = np.random.default_rng(site), 300 + 100 * (site % 4)
    covariates = np.column_stack(
        [
            random.random(count) < 0.5,
            random.normal(6 + site % 3, 1, count),
            random.random(count) < 0.3,
        ]
    )
    hazards = 0.005 * (1 + site % 5) * np.exp(covariates @ list(TRUTH.values()))
    event, censoring = random.exponential(1 / hazards), random.uniform(0, 36, count)
    return covariates, np.ceil(np.minimum(event, censoring)), event <= censoring


# Any batch costs a sweep over the site's patients, so there is one batch.
SETTINGS = {"method": "dpg-vr", "batch_size": 10**9, "tol": 1e-10}


def main():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    result = dprr_mpi.minimize(Stratum(*patients(rank)), np.zeros(len(TRUTH)), **SETTINGS)
    if rank == 0:
        for (name, truth), weight in zip(TRUTH.items(), result.x_mean, strict=True):
            print(f"{name}: hazard ratio {np.exp(weight):.6f} (drawn with {np.exp(truth):.2f})")


if __name__ == "__main__":
    main()
