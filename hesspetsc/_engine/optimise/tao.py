"""TAO, set up for an objective: its options, its variables and its callbacks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.linalg.blocks import Block, as_block
from hesspetsc._engine.optimise.newton_cg import NewtonCG
from hesspetsc._engine.optimise.objective import Objective
from hesspetsc._engine.optimise.progress import Progress
from hesspetsc._engine.optimise.whitened import Shell
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.runtime.lifetime import kept
from hesspetsc._engine.runtime.options import default_options, given_options, refused_options

_ITERATION_LIMITS = {"newton": 100, "lbfgs": 1000}
# petsc4py 3.18 reaches neither the line search nor the methods' own settings from Python.
_DEFAULTS = {
    # Armijo's search backs off from a step that has an infinite cost.
    "tao_ls_type": "armijo",
    # Where Gauss-Newton has half the true curvature, full steps would swing to and fro.
    "tao_ls_armijo_sigma": 0.2,
    **{f"tao_{name}_init_type": "constant" for name in ("nls", "ntr", "ntl", "bnk")},
    **{f"tao_{name}_pc_type": "none" for name in ("nls", "ntr", "ntl")},
    **{f"tao_{name}_mat_lmvm_hist_size": 30 for name in ("lmvm", "blmvm", "bqnls")},
    **{f"tao_{name}_mat_lmvm_scale_type": "scalar" for name in ("lmvm", "blmvm", "bqnls")},
}
_BOUNDED_TYPES = ("bqnls", "bncg", "bnls", "bntr", "bntl", "bqnkls", "bqnktr", "bqnktl")
# These need constraints, residuals or a quadratic cost, add a term of their own, or use a
# Hessian after they have left its point.
_UNSUITABLE_TYPES = (
    *("admm", "almm", "asfls", "asils", "bqpip", "brgn", "gpcg", "ipm", "lcl", "owlqn"),
    *("pdipm", "pounders", "shell", "ssfls", "ssils", "tron"),
)


class TrustRegionNewtonCG:
    """The context of the Python TAO that runs the package's own loop. -tao_view shows its name."""

    def __init__(self, solve: Callable[[PETSc.TAO], None], objective: Objective) -> None:
        self.solve, self._objective = solve, objective

    def view(self, _tao: PETSc.TAO, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            runs = self._objective.evaluations
            viewer.printfASCII(f"  {runs} runs of the model. TAO's line search is not used.\n")


class Optimiser:
    """A TAO for an objective, which lives until `held` closes. All is collective.

    The package's Newton-CG loop takes the place of "nls", unless its KSP or line search is set.
    TAO's variables x are the whitened ones, z. For its own bounded solvers they are the control's
    change, in prior standard deviations.
    """

    def __init__(self, objective: Objective, prefix: str, held: ExitStack) -> None:
        self._objective, self._prefix, self._held = objective, prefix, held
        self.tao = PETSc.TAO().create(objective.prior.root.getComm())
        held.callback(self.tao.destroy)
        self._raised: list[BaseException] = []

    def _watched(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a callback to remember its errors, which petsc4py may replace by PETSc.Error."""

        def call(*arguments: Any, **named: Any) -> Any:
            try:
                return callback(*arguments, **named)
            except BaseException as error:
                self._raised.append(error)
                raise

        return call

    @contextmanager
    def _own_errors(self) -> Iterator[None]:
        """Raise a callback's error as it was, and blame PETSc's own on TAO's settings."""
        try:
            with refused_options(self._prefix, "tao_", always=True):
                yield
        finally:
            if self._raised:
                raise self._raised[0] from self._raised[0].__cause__

    def run(
        self,
        method: str,
        configure: Callable[[PETSc.TAO], object] | None,
        newton: NewtonCG,
        progress: Progress,
    ) -> None:
        """Set TAO up and solve. Its converged reason then says how that ended."""
        tao, prefix, watched = self.tao, self._prefix, self._watched
        quasi_newton = "lmvm" if self._objective.bounds is None else "bqnls"
        tao.setOptionsPrefix(prefix or None)
        tao.setType("nls" if method == "newton" else quasi_newton)
        tao.setTolerances(0.0, 0.0, 0.0)
        tao.setMaximumIterations(self._objective.max_iterations or _ITERATION_LIMITS[method])
        is_tuned = given_options(prefix, "tao_nls_", "tao_ls_")
        with self._own_errors(), default_options(prefix, _DEFAULTS):
            tao.setFromOptions()
            if configure is not None:
                self._configure(watched(configure))
            is_ours = tao.getType() == "nls" and not is_tuned and tao.getKSP().getType() == "stcg"
            self._require_suitable_type(is_ours)
            self._attach(is_ours)
            test, arguments, named = tao.getConvergenceTest() or (lambda _tao: None, (), {})
            self._run_callers_test = lambda: test(tao, *arguments, **named)

            def both_tests(tao: PETSc.TAO) -> None:
                self._run_callers_test()
                progress.test_tao_iterate(self._white(tao.getSolution()))

            def solve(tao: PETSc.TAO) -> None:
                tao.setConvergedReason(reason := newton.run(lambda: self._report(progress)))
                progress.converged = reason > 0

            if is_ours:
                tao.setType("python")
                tao.setPythonContext(TrustRegionNewtonCG(watched(solve), self._objective))
                # A traceback can keep the TAO until Python ends, when freeing this would crash.
                self._held.callback(tao.setType, "nls")
            else:  # Only now, since a change of TAO's type resets its test.
                tao.setConvergenceTest(watched(both_tests))
            monitors = tao.getMonitor() or []
            monitors[:] = [(watched(each), *rest) for each, *rest in monitors]
            tao.solve()

    def _report(self, progress: Progress) -> None:
        """Show the latest point to TAO's monitors and the caller's test, and record it."""
        tao, point = self.tao, self._objective.latest
        gradient, count = tao.getGradient()[0], progress.steps + 1
        tao.getSolution().array[:], gradient.array[:] = point.white, self._objective.gradient()
        tao.setIterationNumber(count)
        tao.monitor(count, point.cost, gradient.norm(), 0.0, 1.0)
        self._run_callers_test()
        progress.record(point.white)

    def _configure(self, configure: Callable[[PETSc.TAO], object]) -> None:
        """Call the caller's `configure`, and read the options again if it changes the type."""
        before, options = self.tao.getType(), PETSc.Options(self._prefix or None)
        configure(kept("The TAO", self.tao, PETSc.TAO))
        if self.tao.getType() != before:  # The new type has read no option, nor our defaults.
            with ExitStack() as restore:
                if chosen := options.getString("tao_type", ""):
                    restore.callback(options.setValue, "tao_type", chosen)
                    options.delValue("tao_type")
                self.tao.setFromOptions()

    def _require_suitable_type(self, is_ours: bool) -> None:
        """Raise InputError if TAO, as it is set, cannot solve this problem."""
        kind, flag = self.tao.getType(), f"-{self._prefix}tao_type"
        if kind in _UNSUITABLE_TYPES:
            raise InputError(
                f"{flag} {kind} is for another kind of problem than an inversion. Use nls, ntr, "
                "ntl, lmvm or cg, or with bounds nls or bqnls."
            )
        if any(self.tao.getVariableBounds()):
            raise InputError(
                "configure must not set TAO's bounds, since its variables are not the control. "
                "Give invert bounds=(lower, upper)."
            )
        if not (self._objective.bounds is None or is_ours or kind in _BOUNDED_TYPES):
            tuned = " with another KSP or line search" * (kind == "nls")
            raise InputError(
                f"{flag} {kind}{tuned} cannot keep to bounds. Leave the default, or use one of "
                f"{', '.join(_BOUNDED_TYPES)}."
            )

    def _vec(self, values: np.ndarray) -> PETSc.Vec:
        """Return a vector of these values that lives as long as the TAO."""
        vec = self._objective.prior.vec(values)
        self._held.callback(vec.destroy)
        return vec

    def _attach(self, is_ours: bool) -> None:
        """Give TAO its variables, bounds and callbacks."""
        tao, objective, bounds = self.tao, self._objective, self._objective.bounds
        objective.uses_hessian = tao.getType() not in ("lmvm", "blmvm", "bqnls", "cg", "bncg")
        self._origin, start, self._unit = objective.accepted, objective.accepted.white, None
        if bounds is not None and not is_ours:
            start, self._unit = np.zeros_like(start), objective.prior.std_estimate
            limits = (np.array([bounds.lower, bounds.upper]) - self._origin.control) / self._unit
            tao.setVariableBounds(
                tuple(map(self._vec, limits.clip(PETSc.NINFINITY, PETSc.INFINITY)))
            )
        watched, self._hessian_point = self._watched, self._origin.white
        mat = Shell(watched(self._multiply)).as_matrix(objective.prior)
        self._held.callback(mat.destroy)
        tao.setSolution(self._vec(start))
        tao.setObjective(watched(self._cost))
        tao.setGradient(watched(self._gradient), self._vec(start))
        tao.setHessian(watched(self._hessian), mat)

    def _pushed_forward(self, block: Block) -> Block:
        """Turn changes of x into changes of z."""
        return block if self._unit is None else self._objective.prior.whiten(self._unit * block)

    def _pulled_back(self, block: Block) -> Block:
        """Turn gradients by z into gradients by x."""
        prior = self._objective.prior
        return block if self._unit is None else self._unit * prior.whiten_transposed(block)

    def _white(self, x: PETSc.Vec) -> np.ndarray:
        change = self._pushed_forward(as_block(x))[0]
        return change if self._unit is None else self._origin.white + change

    def _cost(self, _tao: PETSc.TAO, x: PETSc.Vec) -> float:
        return self._objective.move_to(self._white(x))

    def _gradient(self, tao: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> None:
        if self._cost(tao, x) < np.inf:
            out.array[:] = self._pulled_back(self._objective.gradient()[np.newaxis])[0]
        else:
            out.zeroEntries()

    def _hessian(self, tao: PETSc.TAO, x: PETSc.Vec, mat: PETSc.Mat, _same: PETSc.Mat) -> None:
        self._cost(tao, x)
        self._hessian_point, mat.getPythonContext().added = self._objective.latest.white, 0.0
        mat.assemble()

    def _multiply(self, block: Block) -> Block:
        """Multiply by the cost's Hessian in TAO's variables."""
        # TAO's trust-region solvers go back to their Hessian after a rejected trial has dropped it.
        self._objective.move_to(self._hessian_point)
        return self._pulled_back(self._objective.multiply(self._pushed_forward(block)))
