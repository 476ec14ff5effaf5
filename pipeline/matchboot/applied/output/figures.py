"""A result's figures. Matplotlib is slow to import, so that waits until one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from matchboot.applied.record import DesignRecord, EffectRecord
from matchboot.core.errors import InputError
from matchboot.study.usercode.contract import weights_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def balance(results: Sequence[DesignRecord]) -> "Figure":
    """Draw the balance and the overlap of one or more designs."""
    from matchboot.reporting.balance import DesignBalance, balance_figure

    if len({(result.treated, result.subgroup) for result in results}) > 1:
        raise InputError("A plot is of one sample. Give one arm as --treated, and no --by.")
    designs = []
    for result in results:
        fit = result.workings.fit
        logit = result.workings.logit
        designs.append(
            DesignBalance(
                result.estimator, result.balance, logit, fit.sample.treatment, weights_of(fit)
            )
        )
    return balance_figure(designs)


def curves(result: EffectRecord) -> "Figure":
    """Draw the two arms' survival curves."""
    from matchboot.reporting.balance import survival_figure

    if result.curves is None:
        raise InputError(
            "Survival curves need --time, an estimator that matches or weights, and in each arm "
            "a unit in use that is not censored."
        )
    names = {
        "treated": f"{result.treatment} = {result.treated}",
        "control": f"{result.treatment} = {result.control}",
    }
    return survival_figure(result.curves, names, str(result.workings.roles.time), result.outcome)
