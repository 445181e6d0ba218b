"""Every number of the policy. benchmarks/test_suite.py judges a change to any of them."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Rules:
    # The size of a network. A problem's extent is its dimensions times its real fields.
    first_parameters: int = 250  # For an extent of one. It grows with the extent's square root.
    most_parameters: int = 1400  # For an extent of one.
    most_parameters_exponent: float = 0.1  # The largest size grows with this power of the extent.
    growth: float = 1.69  # A larger network has this many times the parameters.
    nearly_largest: float = 0.75  # Above this share of the largest size, a network stops growing.
    size_slack: float = 0.92  # A width is enough if it gives this share of the wanted parameters.
    sine_layers: int = 3
    tanh_layers: int = 4
    modes_per_harmonic: int = 6  # The hidden layers make the other Fourier modes from products.
    most_harmonics: int = 48  # Over all periodic axes.
    cost_exponent: float = 2.5  # A window's cost grows with this power of its parameters.

    # The points and the schedule of an attempt.
    sine_points: float = 1.7  # Collocation points in a step, for each parameter.
    tanh_points: float = 3.0
    condition_points: float = 0.25  # Points of each condition, for each parameter.
    least_condition_points: int = 48
    round_evaluations: int = 100  # Between moves of the points. This is about seven steps.
    stall_tolerance: float = 0.6
    stall_margin: int = 30  # Evaluations by which the stall window is longer than its rounds.
    patient_rounds: int = 3  # The stall window of the largest network on the whole time.

    # What a solution calls for, in a solve and in a fit alike.
    thin: float = 0.06  # Use tanh if the steep slopes lie in under this share of the domain.
    winding: float = 1.0  # Halve a window in which the solution winds more than this.
    least_gain: float = 1.6  # Stop adding effort if two attempts lower the residual by less.

    # When a solve accepts a window.
    near: float = 1.5  # A miss by no more than this factor is not worth another attempt.
    near_in_long_run: float = 10.0  # The same in a long run, whose last digit would cost the most.
    long_run: float = 400  # A cost, counted in windows of the first size: a minute or two.
    very_long_run: float = 3000  # A quarter of an hour.
    length_credit: float = 0.3  # Compare attempts by error / length to this power.
    easy_lengthening: float = 2.0  # Lengthen the window so if the last two took under one round.
    fair_lengthening: float = 1.3  # Lengthen it so if they took under ``patient_rounds``.
    least_frames: int = 12  # A window whose boundary values come from data spans this many frames.

    # When a solve tries something else.
    lost_loss: float = 1e-3  # At a higher loss, the network has not found the solution.
    hopeless_error: float = 5e-2  # Treat a window as lost if a run of such windows ends above this.
    unsolved_error: float = 1e-2  # Give up windows if a run of the best ones ends above this.
    most_lost: int = 6  # Lost attempts before Broyden takes over.
    most_stalled: int = 4  # The same for poor attempts, if a limit allows no further one.
    lost_shortening: int = 4
    poor_error: float = 1e-4  # Above this error, the other activation is worth a try.
    corner: float = 0.02  # Use tanh if the residual lies in under this share of the window.
    smooth: float = 0.18  # Use the sine if the steep slopes lie in over this share of the domain.
    straight: float = 0.004  # With less winding, a shorter window does not lower the error.
    costly_size: float = 0.3  # Above this share of the largest size, shorten before growing.
    halving_gain: float = 3.0  # Go on halving a window while each halving gains this factor.
    far_miss: float = 20.0  # A miss by this factor is worth Broyden, or a halving at the full size.
    very_far_miss: float = 100.0  # Beyond this factor, the root of ``least_gain`` is enough.
    slow_gain: float = 2.0  # Hand over to Broyden if the last growth gained less than this.
    broyden_size: float = 0.4  # In a thin layer, first grow to this share of the largest size.

    # When a solve goes back because its true error has missed the tolerance.
    tightened_share: float = 0.4  # Aim at this share of the tolerance.
    most_checks: int = 4
    improvable_blame: float = 0.6  # Windows that met their goals must bear this share of the blame.

    # How a solve spreads a limit over its windows.
    first_extra_shares: float = 3.0  # The first window starts from nothing, so it gets more.
    later_extra_shares: float = 0.5
    least_evaluations: int = 25  # A window gets at least enough for one step.
    useful_evaluations: int = 100  # With fewer in each window, longer windows do better.
    used_share: float = 0.87  # A hurried run goes back if it has used less than this of its limit.
    reserve: float = 1.5  # Going back, keep this many times what the later windows cost.

    # How a fit weighs the observations against the physics.
    first_weight: float = 100.0  # The data lead at first, since the guesses may be far off.
    least_weight: float = 1e-4
    weight_margin: float = 30.0  # The weight is the residual over this many resolutions.
    weight_step: float = 10.0  # The weight changes by at most this factor in a round.

    # When a fit is done with its networks. A misfit is relative to how much the observations vary.
    round_steps: int = 7
    most_rounds: int = 12  # The limit for one kind of network.
    fine: float = 0.3  # The residual is to be this share of what the observations can resolve.
    coarsest_residual: float = 1e-3  # The residual is to be below this, however noisy they are.
    residual_per_error: float = 3.0  # A residual of this many tolerances is within the tolerance.
    settled: float = 0.5  # Unknowns have settled if they move by under this many standard errors.
    physics_gain: float = 0.4  # A round gains if it lowers the loss of the physics to this share.
    misfit_gain: float = 0.7  # A round or a network also gains if it lowers the misfit so.
    lost_physics: float = 3e-2  # At a higher loss of the physics, the fit has not found a solution.
    lost_misfit: float = 0.2  # The same for a misfit that is not noise.
    far_misfit: float = 0.6  # At this misfit, do not wait for the weight to fall before adapting.
    costly_fit: float = 12.0  # Above this cost, stop growing once growth changes nothing.
    same_misfit: float = 0.1  # Growth has changed nothing if the misfit moved by under this share.
    noisy_slack: float = 5.0  # The residual may then be this many times the coarsest.
    noisy_resolutions: float = 10.0  # The residual must then be within this many resolutions.

    # A fit whose conditions jump holds its unknowns in each round, and moves them between rounds.
    after_jump: tuple[float, ...] = (1 / 64, 1 / 8)  # Windows end these shares of the time later.
    open_weight: float = 1e-2  # The observations' weight for each window, if a condition is open.
    steering_error: float = 0.5  # Networks with a larger error do not know the way.
    lost_rounds: int = 6  # They get this many rounds to find it.
    longest_step: float = 1.0  # In an unknown's logarithm.
    moving: float = 0.05  # The fit has not stalled while a step is longer than this.
    fine_error: float = 7e-3  # The networks are done once their true error is below this.

    # When a fit tries other starts, for fear of a false minimum.
    few_observations: int = 100
    # A fit that has all its conditions tries no other start if its misfit is below this.
    sure_misfit: float = 0.03
    most_starts: int = 3
    beyond: float = 2.0  # A start is this factor from the best estimates.
    agreement: float = 2.0  # Two starts agree if they end within this many standard errors.
    rival_chi_square: float = 6.0  # A start whose χ² is higher by less fits about as well.

    # When a fit tries something else.
    most_stages: int = 14  # Kinds of network.
    most_fit_parameters: int = 24_000  # In all windows together.
    lost_stages: int = 4  # A lost fit halves its windows, but grows them once in so many stages.
    slight_winding: float = 0.3  # At the largest size, halve windows that wind more than this.
    other_side: float = 30.0  # Restart a runaway unknown this many times beyond its guess.
    undetermined: float = 1e6  # An unknown with a larger standard error never had an effect.
    least_damping: float = 1e-9  # The damping with which larger networks start.
