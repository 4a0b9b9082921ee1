"""Every threshold of a calibration, with its unit and its reason.

An *error* is in units of the noise: whitened with the whole covariance, and summed over all readings. It is
about how many standard deviations it could move the posterior. Seconds are nominal (see `Costs`).
"""

from dataclasses import dataclass

from dbfe_fem.problem import SamplerSettings, SolverSettings


@dataclass(frozen=True)
class Policy:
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
    """Prior standard deviations that the scan covers evenly along each axis. A climb may go further."""
    scan_sizes: tuple[int, int, int] = (1024, 4096, 65536)
    """The fewest points of a scan, the usual number, and the most when it does not resolve the prior."""
    roughness: float = 0.4
    """A scan is resolved if neighbours' readings differ by less than this share of how much all differ."""
    starts: tuple[int, int] = (16, 48)
    """The fewest and the most climbs in one wave."""
    waves: int = 4
    """Of climbs while new peaks turn up; and of sharper stand-ins while the error at a peak is large."""
    search_seconds: float = 1.5
    search_runs: int = 10
    """A part of the search may cost so many seconds and so many lone runs before it is thinned."""
    persistence: float = 20.0
    """How many times that a part may cost when the usual effort has proved too small."""
    safety: float = 3.0
    """A stand-in's error at a place is taken to be at most so many times what was measured."""
    scan_doubt: float = 0.1
    """As a share of the signal: the stand-in's error that is small enough for the scan."""
    least_doubt: float = 0.2
    """As a share of the signal: the least error allowed for where the simulator has not been run."""
    hopeless_doubt: float = 0.25
    """As a share of the signal: with a larger error, the stand-in may not show a peak at all."""
    volume_safety: float = 100.0
    """A peak is taken to be at most so many times as large as its Gauss-Newton ellipsoid."""
    leeway_share: float = 0.05
    """Of the misfit that rules a candidate out: the error that its time steps may have."""
    search_error: float = 0.5
    """The stand-in's error that is small enough to place and weigh the peaks."""
    weighing_size: int = 200
    weighing_evaluations: int = 3000
    """The effective number of draws that weigh the peaks, and about what that asks of the stand-in."""
    training_width: float = 1.3
    """A stand-in learns from draws so many times as wide as those that it is for."""

    # Many unknowns.
    most_expanded: int = 60
    """Beyond so many unknowns of u, adjoints cost less than differences, and draws less than an expansion."""
    most_searched: int = 200
    """Up to so many, the whole prior is searched after all, if the adjoints meet several peaks or a jump."""
    steering_error: float = 0.7
    """A stand-in with that error still gets half of its moves accepted by a sharper one."""
    dear_move: float = 2e-3
    """In seconds. Where a density costs more, chains end as soon as they are usable, and a round is
    judged as the last one would be, since the next would cost several times as much.
    """
    dear_error: float = 0.25
    """The error that is then worth sampling with. It loses about 6% of the efficiency."""
    steering_evaluations: int = 100_000
    steering_seconds: float = 600.0
    """The most gradients that chains may ask of a stand-in, and what those may cost beyond `budget`."""

    # The expansions.
    expanded_weight: float = 0.005
    most_expansions: int = 12
    """So heavy a peak gets an expansion, up to so many. The stand-in serves the rest."""
    starting_terms: int = 200
    """An expansion near a peak has low rank, so terms are cheap, and a rich first basis is often the last."""
    expansion_runs: int = 100
    expansion_seconds: float = 2.0
    """What an expansion may cost by either route: so many lone runs, and so many seconds."""
    chain_evaluations: int = 10_000
    """About what the chains ask of a stand-in that serves."""
    target: float = 0.12
    """The error aimed for. It loses about 1.5% of the efficiency."""
    slack: float = 1.5
    """An error within so many times the target is worth a final check."""
    stand_in_share: float = 0.4
    """Of the target, for a stand-in that serves: it has the hard shapes, and is cheap to sharpen."""
    progress: float = 0.7
    """A refinement must bring an error below this share of what it was."""
    sharpest: int = 4
    """The highest level of a stand-in. It is the simulator itself, where `budget` can pay for that."""
    most_rounds: int = 14

    # The verdict.
    assessing_runs: int = 8
    checking_runs: int = 24
    most_runs: int = 240
    """Runs for a round and for a verdict; and for either, where they cost less than `cheap_seconds`."""
    cheap_seconds: float = 0.1
    wanted_efficiency: float = 0.98
    least_efficiency: float = 0.9
    """At 0.9 a mean can be off by a third of a std, so it passes only when no round can do better."""
    misplaced: tuple[float, float] = (0.02, 0.04)
    """The most mass that the errors may move between peaks: as wanted, and when no round can do better."""
    largest_error: float = 1.0
    """Beyond it no efficiency counts: a constant error tells in the weights of peaks, and in predictions."""
    checked_weight: float = 0.001
    """So heavy a peak gets simulator runs, and is reported."""
    weight_sigmas: float = 4.0
    """How many Monte Carlo errors a peak's share of the draws may be from its weight."""
    several_peaks_ess: int = 10_000
    """Where draws are cheap, so that a peak of 2% gets its weight to a tenth."""
    lost_share: float = 0.005
    """Of the posterior: so much of it may lie where runs fail, or where an expansion has lost it."""
    unsearched_share: float = 0.05
    """Of the prior: so much of it may lie where runs fail, if that is far from the posterior."""
    evidence_draws: tuple[int, int] = (100, 1000)
    """On each side of the bridge: the fewest, and the most where they cost less than `cheap_seconds`."""
    harmless_shift: float = 0.5
    telling_shift: float = 1.0
    """In standard deviations. A refinement that would move the result by more than the first gets a warning,
    and by more than the second is named beside the verdict.
    """
    refined_weight: float = 0.05
    """So heavy a peak gets refined runs of its own."""
    least_budget: int = 500
    """Fewer simulator runs cannot give a corrected chain its effective size."""

    @classmethod
    def of(cls, solver: SolverSettings, sampler: SamplerSettings) -> "Policy":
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
