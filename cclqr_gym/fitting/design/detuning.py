"""The controller that a log certifies: stable on the models that it allows first, then within delta, then cheap."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InfeasibleError, InputError
from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.core.linalg import is_stable
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.optimum import require_linear
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.fitting.identification.excitation import CLOSED_LOOP
from cclqr_gym.fitting.identification.identify import Identification
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.fitting.identification.regressors import DEPENDENT
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem

from .advice import least_known_input, next_test
from .bootstrap import BootstrapPlants
from .designers import Designer, plain_start
from .margins import Margins, margins
from .tightening import UNSTABLE_SHARE, Trial, trials

# The weights that are tried in turn, in units of R + B'PB so that they mean the same on any plant. A log shows fast
# responses worst, so a weight on the inputs' rate comes first, unless it would give a plain gain memory. The last
# weight on their variance leaves a stable plant all but a constant input.
RATE_WEIGHTS, INPUT_WEIGHTS = (0.1, 0.3, 1.0, 3.0), (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e4)
# A plant that drifts needs enough feedback, so where no detuned loop is stable these shares of R are tried.
STIFFER = (0.3, 0.1, 0.01)
# A loop whose signals may be this much wider on the true plant is near instability, and detuning it may be cheaper.
SENSITIVE = 1.25
CHEAPER = 0.98  # times its cost on both models together, below which the further detuned one is taken
# With the inputs clipped in more of the steps than this, the refits' linear loops are a poor guide.
MUCH_SATURATION = 0.05
OUTSIDE = 0.02  # of the steps; a loop that moves just as the log did is beyond its range in far fewer
REMOTE = 1e-6  # of delta: a risk below it stays within delta under a far heavier tail
THIN_MARGIN = 0.25  # half the modulus margin that the usual rule asks for
EVEN = 0.5
UNSTABLE_FACTOR = 4.0  # times the rows, which halves every coefficient's error


@dataclass(frozen=True)
class CertifiedDesign:
    """A controller, with its `cost` and its stability `margins` on the fitted plant (ignoring input limits).

    `risk` is the best estimate of each constraint's risk on the true plant. With the chance `confidence`, all are at
    most `risk_bound`. `softening_cost` is the part of the cost that was paid to keep the loop clear of instability,
    by detuning it or, if it `is_stiffened`, by more feedback.
    """

    controller: Controller
    cost: float
    risk: Array
    risk_bound: Array
    confidence: float
    notes: tuple[str, ...]
    margins: Margins
    softening_cost: float
    is_stiffened: bool


def checked_confidence(value: float | str) -> float:
    """A confidence that the bootstrap can resolve."""
    confidence = check.probability("confidence", value)
    if not 0.5 <= confidence <= 0.999 + 1e-12:
        raise InputError(f"confidence must lie between 50% and 99.9%, but found {value}; 95% is usual")
    return confidence


def design(
    problem: Problem,
    outline: Problem,
    identified: Identification,
    affine: bool,
    memory: bool,
    confidence: float | str,
    seed: int,
    progress: Callable[[str], object],
) -> CertifiedDesign:
    """The cheapest controller that is stable, with every bound within its delta, on the draws of both models.

    Those are the chosen model and the high-order ARX model.

    Raises:
        InfeasibleError: None was found. It gives the cause, and what to record or to change.
    """
    confidence, seed = checked_confidence(confidence), check.count("seed", seed, 0)
    require_linear(problem, "fit")
    if problem.integral and not memory:
        raise InputError("an integrator is memory, so integral cannot go with --no-memory; leave one out")
    model, high_order = identified.model, _checked_high_order(outline, identified.model, identified.high_order)
    is_plain, none = not memory and problem.reduction.memory() is not None, np.zeros((problem.m, problem.m))
    plain_gain = plain_start(problem, outline, model) if is_plain else None
    designer = Designer(affine, plain_gain, input_weight=none, rate_weight=none)
    # Where the log gives no hint of memory, the ARX model need only be stable and keep delta as likely as not.
    confidences = confidence, EVEN if identified.shows_whole_state else confidence
    may_drift = identified.is_open_loop and is_stable(problem.A)
    plants = [
        BootstrapPlants(problem, outline, each, level, seed, may_drift, not identified.shows_whole_state)
        for each, level in zip((model, high_order), confidences, strict=True)
    ]
    tried: list[Trial] = []
    best = _search(problem, _ever_more_detuned(problem, designer), plants, tried, progress)
    # Beside a cross weight, a smaller R could make the cost indefinite.
    if is_stiffened := not any(trial.is_stable for trial in tried) and not outline.N.any():
        stiffer = (replace(designer, input_weight=(share - 1) * outline.R) for share in STIFFER)
        best = _search(problem, stiffer, plants, tried, progress)
    if best is None:
        raise InfeasibleError(_not_met(problem, identified, designer, plants, confidence, tried))
    is_changed = best.designer is not designer
    extra = max(best.cost - _cost_without_detuning(problem, designer, best), 0.0) if is_changed else 0.0
    found = margins(problem, best.controller)
    notes, controller = _notes(plants, best, found), best.controller
    return CertifiedDesign(controller, best.cost, best.risk, best.bound, confidence, notes, found, extra, is_stiffened)


def _search(
    problem: Problem,
    designers: Iterable[Designer],
    plants: list[BootstrapPlants],
    tried: list[Trial],
    progress: Callable[[str], object],
) -> Trial | None:
    """The first safe design that the next designer's does not beat. All that were tried are added to `tried`."""
    best = None
    for designer in designers:
        first = len(tried)
        try:
            for trial in trials(problem, designer, plants):
                tried.append(trial)
                progress(f"bounding the risk: design {len(tried)} has {percent(trial.bound, 3)}")
        except (InfeasibleError, np.linalg.LinAlgError):
            if not tried:
                raise InfeasibleError("the Riccati equation of the fitted plant is too ill-conditioned") from None
            break  # more detuning would leave a mode too near the unit circle to be worked out
        safe = [trial for trial in tried[first:] if trial.is_stable and (trial.bound <= problem.deltas).all()]
        found = min(safe, key=lambda trial: trial.cost, default=None)
        if best is not None and (
            found is None or found.cost + found.replay.cost > CHEAPER * (best.cost + best.replay.cost)
        ):
            break
        best, last = found, found or tried[-1]
        if last.is_stable and last.stretch < SENSITIVE:
            break
    return best


def _ever_more_detuned(problem: Problem, designer: Designer) -> Iterator[Designer]:
    yield designer
    unit = problem.reduction.plant.input_curvature
    if designer.plain_gain is None and problem.reduction.memory() is not None:
        yield from (replace(designer, rate_weight=weight * unit) for weight in RATE_WEIGHTS)
    yield from (replace(designer, input_weight=weight * unit) for weight in INPUT_WEIGHTS)


def _checked_high_order(outline: Problem, model: Model, high_order: Model | None) -> Model:
    """The high-order ARX model, if the log can tell it from the chosen one."""
    if high_order is None:
        raise InfeasibleError(
            "no bound can be certified: the log's unbroken stretches are too short to show whether the plant has "
            f"further lags. {next_test(outline, model, 0, UNSTABLE_FACTOR)}"
        )
    for i in np.flatnonzero(high_order.unexplained_share[outline.n : outline.n + outline.m] < DEPENDENT)[:1]:
        raise InfeasibleError(
            f"no bound can be certified: the input {outline.inputs[i]!r} follows from the past, as under feedback "
            f"alone or in a pure sine, so other plants fit the log as well. {next_test(outline, model, i, 1)}"
        )
    return high_order


def _cost_without_detuning(problem: Problem, designer: Designer, trial: Trial) -> float:
    """What the limits that a detuned design was made for would have cost without the detuning."""
    with suppress(InfeasibleError):
        optimum = designer.best(
            problem.replace(constraints=trial.limits or problem.constraints), limited=bool(trial.limits)
        )
        loop = closed_loop(problem, optimum.controller)
        return np.inf if loop is None else loop.cost
    return trial.cost


def _notes(plants: list[BootstrapPlants], best: Trial, found: Margins) -> tuple[str, ...]:
    outline, record, replay, notes = plants[0].outline, plants[0].model.record, best.replay, []
    unseen = np.flatnonzero((plants[0].unseen_tail | plants[1].unseen_tail) & (best.bound > REMOTE * outline.deltas))
    if labels := [repr(outline.labels()[i]) for i in unseen]:
        notes.append(
            f"the log is too short to show events as rare as delta for {', '.join(labels)}, so "
            "the bound assumes a tail no heavier than a Gaussian's or the log's own. Record for longer"
        )
    if best.drifting > UNSTABLE_SHARE * (1 - plants[0].level):
        notes.append(
            f"the log drifts: on {percent(best.drifting, 2)} of the plants that fit it, a slow mode never settles. The "
            "bound assumes that this is a load which wanders no further than in the log. If it may, give integral"
        )
    if replay.saturated > MUCH_SATURATION:
        notes.append(
            f"the inputs saturate in {100 * replay.saturated:.0f} % of the steps, where the allowance for the "
            "model's error is only approximate. Raise R, or widen input_limit"
        )
    for i in np.flatnonzero(replay.outside > OUTSIDE):
        notes.append(
            f"the controller takes {record.names[i]!r} outside the range of the log, {numbers(record.range[0, i])} to "
            f"{numbers(record.range[1, i])}, in {100 * replay.outside[i]:.0f} % of the steps. The bound holds only if "
            f"the plant is linear there too{': raise R, or give input_limit' if i >= outline.n else ''}"
        )
    if found.modulus < THIN_MARGIN:
        notes.append(
            f"the stability margin is thin ({found.modulus:.2g} from -1), so a plant that drifts from the logged one "
            "may swing. Raise R for a calmer loop"
        )
    return tuple(notes)


def _not_met(
    problem: Problem,
    identified: Identification,
    designer: Designer,
    plants: list[BootstrapPlants],
    confidence: float,
    tried: list[Trial],
) -> str:
    stable, deltas = [trial for trial in tried if trial.is_stable], problem.deltas
    if stable:
        closest = min(stable, key=lambda trial: (trial.bound / deltas).max())
        cause = f"the lowest bound on the risk of a loop that is surely stable was {percent(closest.bound, 4)}"
        # The standard error shrinks as the root of the log's length, and has to fit between the estimate and delta.
        room = np.maximum(deltas - closest.risk, deltas / 10)
        factor = float((((closest.bound - closest.risk) / room) ** 2).max())
    else:
        closest, factor = min(tried, key=lambda trial: trial.unstable), UNSTABLE_FACTOR
        cause = f"even the best loop is unstable on {percent(closest.unstable, 3)} of the plants that fit the log"
        cause += f", where {percent(allowed := UNSTABLE_SHARE * (1 - plants[0].level), 2)} is allowed"
        if closest.is_hasty and closest.unstable <= allowed:
            cause = "the loop must move its inputs so much faster than the log did that an unseen resonance could swing"
    if closest.replay.saturated > MUCH_SATURATION:
        cause += f", with the inputs at input_limit in {100 * closest.replay.saturated:.0f} % of the steps"
    changes = ["raise delta", "move the limit" if designer.affine else "use --affine"]
    changes += ["leave out --no-memory"] * (designer.plain_gain is not None)
    try:
        designer.best(problem)
    except InfeasibleError:
        remedy = f"The fitted plant itself cannot keep it, so a longer log is unlikely to help: {', or '.join(changes)}"
    else:
        weakest = least_known_input(plants[1].model, plants[1].coefficients)
        own = plants[1].model.unexplained_share[plants[0].outline.n + weakest]
        if own < CLOSED_LOOP and not identified.is_open_loop:
            name = problem.inputs[weakest]
            cause += f", and all but {percent(own, 2)} of the standard deviation of {name!r} is feedback"
            factor *= own**2  # each row with a signal added is worth that many more
        remedy = next_test(plants[0].outline, plants[0].model, weakest, factor)
        remedy += f". Or {', or '.join(changes)}" * bool(stable)
    if identified.structure.order is not None or identified.structure.delay is not None:
        cause += ". First try without --order and --delay"
    return (
        f"found no controller that keeps delta = {percent(deltas, 3)} with {100 * confidence:g} % "
        f"confidence: {cause}. {remedy}"
    )
