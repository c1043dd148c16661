"""The default method for the forms that are solved one member at a time."""

from jaxsoc._methods.method import Method, Task
from jaxsoc._methods.newton.smoothing import SmoothingNewton
from jaxsoc._problems.contact.equations import ContactForm
from jaxsoc._problems.function.equations import FunctionForm
from jaxsoc._solver.contact_rounds import contact_rounds
from jaxsoc._solver.driver import Progress, drive
from jaxsoc._solver.restarts import newton_alone, newton_then_rescue


def run_method(
    method: Method | None, task: Task, progress: Progress, limit: int, rescue: bool
) -> Progress:
    """Run a named method alone, or else the default."""
    if method is None and isinstance(task.form, ContactForm):
        return contact_rounds(task, task.form, progress, limit)
    if method is None and isinstance(task.form, FunctionForm):
        return (newton_then_rescue if rescue else newton_alone)(task, progress, limit)
    run = (method or SmoothingNewton())._run(task)
    return drive(run, task, progress, limit, task.criteria.valid)
