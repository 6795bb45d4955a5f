"""The names under which earlier releases pickled scores and policies."""

from baselines.rules.renewal import Plan, WaitingRule
from baselines.rules.thresholds import ThresholdRule
from baselines.rules.timeout import TimeoutRule
from baselines.scoring.regret import Loss, RegretMap
from baselines.scoring.scores import FamilyScore, Score
from baselines.solver.acoe.grid import Axes, Grid
from baselines.solver.acoe.iteration import GridSolution
from baselines.solver.acoe.problem import GridPolicy, GridProblem, Laws
from baselines.solver.solution import Solution
from baselines.trained.mlp import Header, TrainedPolicy

OLD_NAMES = {
    "baselines.acoe.grid.Axes": Axes,
    "baselines.acoe.grid.Grid": Grid,
    "baselines.acoe.iteration.GridSolution": GridSolution,
    "baselines.acoe.problem.GridPolicy": GridPolicy,
    "baselines.acoe.problem.GridProblem": GridProblem,
    "baselines.acoe.problem.Laws": Laws,
    "baselines.regret.Loss": Loss,
    "baselines.regret.RegretMap": RegretMap,
    "baselines.renewal.Plan": Plan,
    "baselines.renewal.WaitingRule": WaitingRule,
    "baselines.rules.spacing.SpacingRule": ThresholdRule,
    "baselines.rules.thresholds.SpacingRule": ThresholdRule,
    "baselines.scores.FamilyScore": FamilyScore,
    "baselines.scores.Score": Score,
    "baselines.scoring.Score": Score,
    "baselines.solution.Solution": Solution,
    "baselines.spacing.rule.SpacingRule": ThresholdRule,
    "baselines.timeout.TimeoutRule": TimeoutRule,
    "baselines.trained.perceptron.Header": Header,
    "baselines.trained.perceptron.PerceptronPolicy": TrainedPolicy,
}
