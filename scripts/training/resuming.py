"""Where a training run works: in its folder or, while that holds a run to be kept whole, in a draft."""

from cclqr_gym import InputError, Problem
from cclqr_gym.core.storage import read_json
from cclqr_gym.scripts.common.matching import as_stored
from cclqr_gym.scripts.common.simulation import SimulatedTask
from cclqr_gym.scripts.runs import checkpoints, run_folder
from cclqr_gym.scripts.runs.output import RUN_DRAFT, OutputFolder

from .learners import Settings


def workplace(
    folder: OutputFolder, problem: Problem | SimulatedTask, settings: Settings, resume: bool, overwrite: bool
) -> OutputFolder:
    """`folder` or its draft, described as this run and holding the checkpoint to go on from, if there is one."""
    draft = folder.draft(RUN_DRAFT)
    earlier = [each for each in (draft, folder) if each is not None and (each.path / "run.json").exists()]
    if resume and earlier:
        objections = [_objection(each, problem, settings) for each in earlier]
        if all(objections):
            raise InputError(objections[0])
        return _resumed(earlier[objections.index("")], folder, problem, settings)
    keeps, old = require_room(folder, problem, resume, overwrite), run_folder.old_run(folder)
    where = folder.new_draft(RUN_DRAFT, old, keeps) if old or draft else folder
    run_folder.describe(where, "train", settings.model_dump(), None if keeps and where is folder else problem)
    return where


def require_room(folder: OutputFolder, problem: Problem | SimulatedTask, resume: bool, overwrite: bool) -> list[str]:
    """Refuse a folder that a new run may not write. It returns the user's files that serve as the run's."""
    remedy = "It has no run.json to resume from; add" if resume else "Add --resume or"
    remedy += " --overwrite, or choose another --out"
    return run_folder.require_room(folder, "train", overwrite, problem, remedy)


def earlier_problem(problem: Problem, folder: OutputFolder) -> Problem:
    """With the last digits of the run that is there to resume, by which its learner knows the plant."""
    for each in (folder, folder.draft(RUN_DRAFT)):  # a draft is resumed first, so it has the last word
        if each is not None:
            problem = as_stored(each.path / "problem.json", problem)
    return problem


def with_earlier_steps(settings: Settings, folder: OutputFolder) -> Settings:
    """With the steps of the run that is there to resume, since a simulator's speed would give others each time."""
    for each in (folder.draft(RUN_DRAFT), folder):
        if each is not None and (each.path / "run.json").exists():
            if settings.steps not in (None, (before := _stored_settings(each)).steps):
                break
            test_steps = settings.test_steps or before.test_steps
            return settings.model_copy(update={"steps": before.steps, "test_steps": test_steps})
    return settings


def _stored_settings(folder: OutputFolder) -> Settings:
    stored = read_json(folder.path / "run.json", run_folder.FORMAT, ("command", "settings"))
    if stored["command"] != "train":
        raise InputError(f"{folder.path} was written by {stored['command']}, so there is no training to resume")
    try:
        return Settings.model_validate(stored["settings"])
    except ValueError:
        raise InputError(f"{folder.path / 'run.json'} is damaged: its settings are not those of a run") from None


def _objection(folder: OutputFolder, problem: Problem | SimulatedTask, settings: Settings) -> str:
    """Why a folder's run is not this one, or nothing."""
    try:
        before = _stored_settings(folder)
    except InputError as error:
        return str(error)
    if before.init != settings.init:
        return f"{folder.path} was run with another --init, or none; resume it with the same flags"
    if before.paper != settings.paper:
        return f"{folder.path} was run {'with' if before.paper else 'without'} --paper; resume it with the same flags"
    budgets = {"steps", "test_steps"} if settings.steps != before.steps else set()
    for key, value in settings.model_dump(exclude=budgets).items():
        if (found := getattr(before, key)) != value:
            return f"{folder.path} was run with {key} = {found}, not {value}; resume it with the same flags"
    if (folder.path / "problem.json").exists() and not run_folder.states(folder, problem):
        remedy = f"resume it with the same flags, or with its own as --problem {folder.path}"
        return f"{folder.path} was run on another problem or delta; {remedy}"
    if settings.steps != before.steps and settings.budget() < (before.steps or _steps_taken(folder)):
        return f"{folder.path} was run with more --steps; a resumed run can only be made longer"
    return ""


def _steps_taken(folder: OutputFolder) -> int:
    """A default budget does not tell them: a run may end before it or go past it, and releases have different ones."""
    if (results := folder.path / "results.json").exists():
        return int(read_json(results, run_folder.FORMAT, ("steps",))["steps"])
    return checkpoints.steps(folder.path)


def _resumed(
    earlier: OutputFolder, folder: OutputFolder, problem: Problem | SimulatedTask, settings: Settings
) -> OutputFolder:
    finished, described = ((earlier.path / name).exists() for name in ("results.json", "problem.json"))
    longer = _stored_settings(earlier).steps != settings.steps
    if finished and not longer:
        return earlier
    folder.require_free(name for name in run_folder.FILES["train"] if name != "problem.json")
    if not finished or earlier is not folder:
        if finished:
            earlier.remove(["results.json"])
        if longer or not described:  # it may have been killed while it was being set up
            run_folder.describe(earlier, "train", settings.model_dump(), None if described else problem)
        return earlier
    if (folder.path / RUN_DRAFT / "run.json").exists():
        raise InputError(f"{folder.path / RUN_DRAFT} holds another run. Resume that first, or remove it")
    checkpoints.read(folder.path)  # to refuse a damaged one before anything is written
    draft = folder.new_draft(RUN_DRAFT, [checkpoints.PREVIOUS], ["problem.json"] * described)
    if source := checkpoints.newest(folder.path):
        draft.write(checkpoints.LATEST, source.read_bytes())
    run_folder.describe(draft, "train", settings.model_dump(), problem)
    return draft
