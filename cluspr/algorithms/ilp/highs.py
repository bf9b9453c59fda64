"""Hands a model to HiGHS."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.ilp.model import Model
from cluspr.errors import ClusprError

OPTIMAL_WITHIN = 1e-6


@dataclass(frozen=True, slots=True)
class Solution:
    values: NDArray[np.int64]
    bound: float
    finished: bool


def solve(model: Model, seed: int, time_limit_s: float, report_gap: Callable[[float], None]) -> Solution:
    size = len(model.costs)
    values = np.zeros(size, dtype=np.int64)  # Admitting nothing is always feasible.
    if not size or time_limit_s <= 0:
        return Solution(values, -math.inf, finished=False)
    solver = highspy.Highs()
    for option, value in (
        ("output_flag", False),
        ("time_limit", float(time_limit_s)),
        ("random_seed", seed % 2**31),
        ("mip_rel_gap", 0.0),
        ("mip_abs_gap", OPTIMAL_WITHIN),
        ("mip_feasibility_tolerance", 1e-8),
    ):
        solver.setOptionValue(option, value)
    columns = np.arange(size, dtype=np.int32)
    solver.addVars(size, np.zeros(size), np.array(model.uppers, dtype=float))
    solver.changeColsCost(size, columns, np.array(model.costs, dtype=float))
    solver.changeColsIntegrality(size, columns, np.isin(columns, model.fractional, invert=True).astype(np.uint8))
    if model.rows:
        rows, lowers, uppers = zip(*model.rows, strict=True)
        starts = np.cumsum([0, *map(len, rows[:-1])], dtype=np.int32)
        indexes, factors = np.array([term for terms in rows for term in terms], dtype=float).T
        lower, upper = np.array([lowers, uppers], dtype=float)
        added = solver.addRows(len(rows), lower, upper, len(factors), starts, indexes.astype(np.int32), factors.copy())
        if added == highspy.HighsStatus.kError:
            raise ClusprError("HiGHS refused the ILP: a rate, delay or capacity is too large for it")
    solver.HandleKeyboardInterrupt = threading.current_thread() is threading.main_thread()
    solver.cbMipInterrupt.subscribe(lambda event: report_gap(event.data_out.mip_gap))
    solver.solve()
    status, info = solver.getModelStatus(), solver.getInfo()
    if status == highspy.HighsModelStatus.kInterrupt:
        raise KeyboardInterrupt
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
        raise ClusprError(f"HiGHS could not solve the ILP: {solver.modelStatusToString(status)}")
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        values = np.rint(solver.getSolution().col_value).astype(np.int64)
    return Solution(values, info.mip_dual_bound, status == highspy.HighsModelStatus.kOptimal)
