"""Every threshold of a calibration, with its unit and its reason.

An *error* is in units of the noise: whitened with the whole covariance, and summed over all readings. It is
about how many standard deviations it could move the posterior. Seconds are nominal (see `Costs`).
"""

from dataclasses import dataclass

from dbfe_fem.problem import SamplerSettings, SolverSettings
from dbfe_fem.sampling.convergence import LARGEST_RHAT, LEAST_ESS
from dbfe_fem.sampling.importance import RIDGE_END_QUANTILE


@dataclass(frozen=True)
class Policy:
    """The user's settings, and the thresholds of the search, the expansions and the verdict."""

    # What the user sets. The paper's method is the policy with `order` and `rank` fixed, and no `focus`.
    order: int | None = None
    rank: int | None = None
    focus: bool = True
    max_terms: int = SolverSettings.max_terms
    budget: int = SolverSettings.budget
    samples: int | None = None
    burn_in: int | None = None

    # The search.
    scan_reach: float = 5.5
    """The half-width that the scan covers evenly on each axis, in prior standard deviations."""
    scan_sizes: tuple[int, int, int] = (1024, 4096, 65536)
    """The fewest points of a scan, the usual number, and the most when it does not resolve the prior."""
    roughness: float = 0.4
    """A scan is resolved if neighbours' readings differ by less than this share of how much all differ."""
    starts: tuple[int, int] = (16, 48)
    """The fewest and the most starts in one batch of local optimisations."""
    waves: int = 4
    """The most repeats of a step of the search, such as a batch of starts or a more accurate stand-in."""
    search_seconds: float = 1.5
    """The seconds that one part of the search may cost before it is thinned, beside `search_runs`."""
    search_runs: int = 10
    """The number of lone runs whose cost is added to `search_seconds`."""
    persistence: float = 20.0
    """The factor by which a part of the search may exceed that budget when the usual effort is too small."""
    safety: float = 3.0
    """The safety factor that turns a stand-in's measured error into a bound."""
    scan_relative_error: float = 0.1
    """The stand-in's error that is small enough for the scan, as a share of the signal."""
    least_relative_error: float = 0.2
    """The smallest error bound where the simulator has not been run, as a share of the signal."""
    largest_relative_error: float = 0.25
    """The stand-in's error, as a share of the signal, above which it may not show a peak at all."""
    volume_safety: float = 100.0
    """The safety factor that turns the volume of a peak's Laplace approximation into an upper bound."""
    allowed_error_share: float = 0.05
    """The time-stepping error allowed to a candidate, as a share of the excess misfit that rules it out."""
    search_error: float = 0.5
    """The stand-in's error that is small enough to place and weigh the peaks."""
    weighing_size: int = 200
    """The effective sample size of the importance sample that weighs the peaks."""
    weighing_evaluations: int = 3000
    """The rough number of evaluations of the stand-in that this sample takes."""
    training_width: float = 1.3
    """The factor by which a stand-in's training draws are wider than the draws that it is for."""

    # Latent unknowns.
    most_searched: int = 12
    """The most coordinates that a scan resolves. With more unknowns, the fields are integrated out."""
    most_without_derivatives: int = 200
    """The most unknowns that are all searched when a field moves a jump, and cannot be integrated out."""
    gradient_evaluations: int = 30_000
    """The usual cost of Hamiltonian chains, in evaluations of the stand-in without a gradient."""
    chain_seconds: float = 200.0
    """The seconds that those chains may cost beyond `budget` lone runs."""
    expensive_chain_seconds: float = 30.0
    """The cost of those chains, in seconds, above which `expensive_chain_target` replaces `target`."""
    expensive_chain_target: float = 0.2
    """The error aimed for where chains are expensive. The verdict's limits stay the same."""

    # The expansions.
    expanded_weight: float = 0.005
    """The posterior weight above which a peak gets an expansion. The stand-in serves the rest."""
    most_expansions: int = 12
    """The largest number of peaks that get an expansion."""
    starting_terms: int = 200
    """The number of polynomial chaos terms allowed in a first basis.

    An expansion near a peak has low rank, so terms are cheap, and a rich first basis is often the last.
    """
    expansion_runs: int = 100
    """An expansion's budget by either route, in lone runs, beside `expansion_seconds`."""
    expansion_seconds: float = 2.0
    """The seconds that are added to that budget."""
    chain_evaluations: int = 10_000
    """The rough number of evaluations that the chains ask of a stand-in that serves."""
    target: float = 0.12
    """The error aimed for. It loses about 1.5% of the efficiency."""
    slack: float = 1.5
    """The multiple of the target within which an error is worth a final check."""
    stand_in_share: float = 0.4
    """The share of the target allowed to a stand-in that serves, since it is cheap to refine.

    It also has the regions that are hardest to approximate.
    """
    progress: float = 0.7
    """A refinement must bring an error below this share of what it was."""
    hopeless_error: float = 2.0
    """The error above which an expansion in more than `most_searched` unknowns is not refined."""
    sharpest: int = 4
    """The highest level of a stand-in. It is the simulator itself, where `budget` can pay for that."""
    most_rounds: int = 14
    """The largest number of rounds of refinement."""

    # The verdict.
    assessing_runs: int = 8
    """The fewest simulator runs that assess a round."""
    checking_runs: int = 24
    """The fewest simulator runs of the final check."""
    most_runs: int = 240
    """The most runs to which either number is raised where runs are cheap."""
    cheap_seconds: float = 0.1
    """The seconds that may be spent on runs or draws beyond the fewest."""
    largest_shift: float = 0.2
    """The most that the simulator's runs may move a reported mean, in posterior standard deviations."""
    largest_std_change: float = 0.15
    """The share by which they may change any reported standard deviation."""
    most_misplaced: float = 0.03
    """The share of the posterior that they may move between peaks."""
    least_efficiency: float = 0.92
    """The lowest importance-sampling efficiency (effective sample size / runs) that passes the check.

    Weights that are less efficient could move a quantity that nobody has looked at by 0.3 std.
    """
    wanted_efficiency: float = 0.98
    """The efficiency from which a new target error is set after a failed check."""
    open_efficiency: float = 0.8
    """The efficiency from which, up to `wanted_efficiency`, three times as many runs are added.

    A few runs cannot settle the check in that range.
    """
    least_ess: int = LEAST_ESS
    """The smallest effective sample size that the chains may have, in the bulk and in the tails."""
    largest_rhat: float = LARGEST_RHAT
    """The largest potential scale reduction factor, R-hat, that the chains may have."""
    quiet_probe: float = 0.1
    """A probe that hardly varies is judged against this share of how much u varies elsewhere."""
    largest_error: float = 1.0
    """The largest error that passes, whatever the efficiency.

    A constant error leaves the efficiency alone, but changes the weights of peaks, and predictions.
    """
    checked_weight: float = 0.001
    """The posterior weight above which a peak gets simulator runs, and is reported."""
    weight_sigmas: float = 4.0
    """How many Monte Carlo errors a peak's share of the draws may be from its weight."""
    several_peaks_ess: int = 10_000
    """The effective sample size for several peaks where draws are cheap. It weighs one of 2% to a tenth."""
    lost_share: float = 0.005
    """The posterior mass that may lie where runs fail, or where an expansion has lost it."""
    lost_factor: float = 2.0
    """A draw of the search counts as lost by an expansion if its weight has fallen by this factor."""
    ridge_end_quantile: float = RIDGE_END_QUANTILE
    """A ridge counts as followed to its ends once it has fallen below this quantile of the draws' heights."""
    gaussian_tail: float = 1e-4
    """Laplace's draws are taken not to go beyond the ellipsoid that leaves out this share of them."""
    unsearched_share: float = 0.05
    """The prior mass that may lie where runs fail, if that is far from the posterior."""
    evidence_draws: tuple[int, int] = (100, 1000)
    """The fewest draws on each side of bridge sampling, and the most within `cheap_seconds`."""
    harmless_shift: float = 0.5
    """The shift under a refinement, in posterior standard deviations, above which there is a warning."""
    telling_shift: float = 1.0
    """The shift, in the same units, above which the refinement is named beside the verdict."""
    refined_weight: float = 0.05
    """The posterior weight above which a peak gets refined runs of its own."""
    least_budget: int = 500
    """The fewest simulator runs that can give a delayed-acceptance chain its effective sample size."""

    @classmethod
    def of(cls, solver: SolverSettings, sampler: SamplerSettings) -> "Policy":
        """Return the default policy with the user's `solver` and `sampler` settings."""
        return cls(
            solver.order,
            solver.rank,
            solver.focus,
            solver.max_terms,
            solver.budget,
            sampler.samples,
            sampler.burn_in,
        )

    @property
    def fixed_keys(self) -> list[str]:
        """The keys by which the user asks for one kind of expansion, which nothing may then replace."""
        fixed = {"rank": self.rank is not None, "order": self.order is not None, "focus": not self.focus}
        return [f"solver.{key}" for key, is_fixed in fixed.items() if is_fixed]
