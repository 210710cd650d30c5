"""From an instance to a result: the options, the starting point, progress, and the advice on failure."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polynewton import options
from polynewton.arrays import Array
from polynewton.canonical.form import Form
from polynewton.driver import registry
from polynewton.driver.driver import Driver, Plan
from polynewton.driver.journal import Journal, Observer, Record
from polynewton.errors import ModelError
from polynewton.instance import Instance, located
from polynewton.program.iterate import Iterate
from polynewton.progress import progress_bar
from polynewton.result import CERTIFIED, Progress, Result
from polynewton.runtime import sharing_the_machine

_ADVICE = {
    "optimal_inaccurate": "Try rescaling the data, another method from problem.canonical.methods, or a larger tol.",
    "user_limit": "Raise the limit, or call solve again to go on from this point.",
    "infeasible": "Check the bounds, or relax a constraint.",
    "unbounded": "Check the signs in the objective, or add a bound or a penalty.",
}
_FRESH_START = "Raise the limit: the interior point method starts afresh at each solve."


@dataclass(frozen=True)
class Settings:
    """The options of `Problem.solve`."""

    method: str = "auto"
    tol: float = 1e-8
    x0: Any = None
    warm_start: bool = True
    max_iter: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    callback: Callable[[Progress], Any] | None = None
    method_options: Mapping[str, Any] = field(default_factory=dict)
    polish: bool = True

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Settings:
        """The settings from keywords, of which the unknown ones belong to the method."""
        common = {name: value for name, value in keywords.items() if name in cls.__dataclass_fields__}
        common.pop("method_options", None)
        return cls(**common, method_options={name: value for name, value in keywords.items() if name not in common})

    def plan(self, form: Form) -> Plan:
        """Check the settings, and say what to run."""
        method = registry.select(self.method, form.program, self.method_options)
        tol = options.positive("tol", self.tol, 1.0)
        max_iter = None if self.max_iter is None else options.whole("max_iter", self.max_iter, 0)
        time_limit = options.seconds("time_limit", self.time_limit)
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"callback must be a function, not {self.callback!r}.")
        if not isinstance(self.polish, bool | np.bool_):
            raise ModelError(f"polish must be True or False, not {self.polish!r}.")
        plan = Plan(tol=tol, polish=bool(self.polish), max_iter=max_iter, time_limit=time_limit)
        return plan if method is None else plan.for_method(method, self.method_options)


@dataclass
class Solver:
    """Solves instances that have the same variables, each from where the last one ended, even by an interrupt."""

    last: tuple[Array, list[Array]] | None = None
    """The point and the duals to start from."""

    def solve(self, instance: Instance, settings: Settings) -> Result:
        started, form = time.perf_counter(), instance.form
        plan = settings.plan(form)
        with located(instance.syntax), sharing_the_machine(), _observer(form, settings) as observe:
            driver = Driver(Iterate.at(form.program, *self._start(form, settings)), plan, Journal(observe))
            try:
                driver.solve()
            except RuntimeError as error:
                # Methods are generators, which disguise a StopIteration from a user's function.
                if isinstance(error.__cause__, StopIteration) and "generator raised" in str(error):
                    raise error.__cause__ from None
                raise
            finally:
                if np.isfinite(driver.best.x.sum()):
                    self.last = (driver.best.x, driver.best.duals)
            result = _result(instance, settings.method, driver, started)
        if result.status not in (*CERTIFIED, "user_limit"):
            self.last = None
        if settings.verbose:
            print(result)
        return result

    def _start(self, form: Form, settings: Settings) -> tuple[Array, list[Array] | None]:
        size, x0 = form.model.size, settings.x0
        last = self.last if settings.warm_start else None
        if x0 is not None or last is None:
            default = np.zeros(size) if last is None else last[0][:size]
            return form.extend(default if x0 is None else form.pack(x0, "x0", default)), None
        x, duals = last  # Other data may have given another canonical form, with other auxiliaries and coupled terms.
        if len(x) != form.program.size:
            x = form.extend(x[:size])
        duals_fit = [len(y) for y in duals] == [term.penalty.size for term in form.program.coupled]
        return x, duals if duals_fit else None


def complaint(result: Result) -> str:
    """Why a result is not certified, and what to try."""
    starts_afresh = result.status == "user_limit" and any(stage.name == "interior_point" for stage in result.stages)
    has_own_advice = ". " in result._reason  # A reason of two sentences ends with its advice.
    advice = "" if has_own_advice else f" {_FRESH_START if starts_afresh else _ADVICE[result.status]}"
    return f"The status is '{result.status}' (residual {result.residual:.1e}): {result._reason}.{advice}"


@contextlib.contextmanager
def _observer(form: Form, settings: Settings) -> Iterator[Observer | None]:
    """The function that the driver reports each iteration to, if anyone is listening."""
    callback = settings.callback

    def observe(iterate: Iterate, record: Record, stage: str) -> bool:
        value = form.value(iterate.x, record.value)
        if settings.verbose:
            bar.set_description_str(stage, refresh=False)
            bar.set_postfix_str(f"value {value:.10g}, residual {record.residual:.1e}", refresh=False)
            bar.update()
        if callback is None:
            return False
        answer = callback(Progress(form.unpack(iterate.x), record.iteration, value, record.residual, record.time))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    if not settings.verbose:
        yield None if callback is None else observe
        return
    with progress_bar(desc=settings.method, unit=" iterations") as bar:
        yield observe


def _result(instance: Instance, method: str, driver: Driver, started: float) -> Result:
    form, best, history = instance.form, driver.best, driver.journal.history
    certificate = best.certificate
    objective = {"infeasible": np.inf, "unbounded": -np.inf}.get(driver.status, best.objective)
    if driver.verdict and driver.verdict.multipliers is not None:
        duals = form.recovery.farkas_duals(form.program, best.x, driver.verdict.multipliers)
    else:
        duals = form.recovery.duals(form.program, best.x, certificate)
    return Result(
        form.unpack(best.x),
        driver.status,
        form.value(best.x, objective),
        certificate.residual,
        certificate.gap if np.isfinite(objective) and certificate.infeasibility <= driver.plan.tol else None,
        duals,
        method,
        len(history),
        time.perf_counter() - started,
        [replace(record, value=-record.value) for record in history] if instance.syntax.maximize else history,
        driver.journal.stages,
        driver.certified and certificate.exact,
        _instance=instance,
        _solution=(best.x, certificate.duals),
        _reason=driver.reason,
    )
